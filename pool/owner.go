package pool

// These lead package stdlib from a *sql.DB's driver, or from one of its connections, to the registry.

func (h *handle) Registry() *Registry         { return h.registry }
func (c connector) Registry() *Registry       { return c.handle.registry }
func (c publicConnector) Registry() *Registry { return c.connector.Alias.(*handle).registry }
