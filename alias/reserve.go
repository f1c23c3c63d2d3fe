package alias

// reserves checks that each reserve can be kept, and leaves the other aliases a connection.
func (r *report) reserves(c Config) {
	reserved := map[string]int{} // by pool
	for _, a := range c.Aliases {
		reserved[a.Pool] += max(a.ReservedConns, 0)
	}
	for _, name := range sortedKeys(c.Aliases) {
		p, a := aliasesPath.to(name, "reserved_conns"), c.Aliases[name]
		pool, known := c.Pools[a.Pool]
		total := reserved[a.Pool]
		if total == 0 || !known || !r.maxConnsKnown(poolsPath.to(a.Pool)) {
			continue
		}
		switch {
		case a.MaxConns > 0 && a.ReservedConns > a.MaxConns:
			r.add(p, "%d is above the alias's max_conns, which is %d; lower it, or raise max_conns", a.ReservedConns, a.MaxConns)
		case a.ReservedConns > 0 && total > pool.MaxConns:
			r.add(p, "the reserves on pool %s add up to %d, above its max_conns of %d; lower them, or raise max_conns", quote(a.Pool), total, pool.MaxConns)
		case a.ReservedConns == 0 && total == pool.MaxConns:
			r.add(aliasesPath.to(name), "other aliases reserve all %d connections of pool %s, and leave it none; lower their reserved_conns, or raise max_conns", total, quote(a.Pool))
		}
	}
}
