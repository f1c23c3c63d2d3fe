package alias

// reserves checks that each reserve can be kept, and leaves the other aliases a connection.
func (r *report) reserves(c Config) {
	names := sortedKeys(c.Aliases)
	for _, name := range names {
		p, a := aliasesPath.to(name, "reserved_conns"), c.Aliases[name]
		pool, known := c.Pools[a.Pool]
		if !known || !r.maxConnsKnown(poolsPath.to(a.Pool)) {
			continue
		}
		others := 0
		for otherName, other := range c.Aliases {
			if otherName != name && other.Pool == a.Pool {
				others += max(other.ReservedConns, 0)
			}
		}
		switch {
		case a.MaxConns > 0 && a.ReservedConns > a.MaxConns:
			r.add(p, "%d is above the alias's max_conns, which is %d; lower it, or raise max_conns", a.ReservedConns, a.MaxConns)
		case a.ReservedConns > 0 && a.ReservedConns+others > pool.MaxConns:
			r.add(p, "the reserves on pool %s add up to %d, above its max_conns of %d; lower them, or raise max_conns", quote(a.Pool), a.ReservedConns+others, pool.MaxConns)
		case a.ReservedConns == 0 && others > 0 && others == pool.MaxConns:
			r.add(aliasesPath.to(name), "other aliases reserve all %d connections of pool %s, and leave it none; lower their reserved_conns, or raise max_conns", others, quote(a.Pool))
		}
	}
}
