package alias

import (
	"cmp"
	"slices"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/discovery/rds"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/topology"
)

// endpoints fills in what follows from the pool's host names.
func (r *report) endpoints(p path, pool *Pool, hosts []dsn.Addr) {
	t := &pool.Topology
	kind, derived := rds.Recognise(hosts[0].Host)
	for _, addr := range hosts {
		if other, _ := rds.Recognise(addr.Host); other.Routes() {
			kind = other
		}
	}
	if kind == rds.Reader && len(hosts) == 1 {
		pool.Failover.Mode = cmp.Or(pool.Failover.Mode, failover.ReaderOrWriter)
	}
	if kind == rds.Proxy || kind == rds.Shards {
		r.warn(p.to("url"), "this endpoint routes by itself, so no members are discovered, and EFM sees only the endpoint: "+
			"it cannot notice a dead instance behind it, so give calls a deadline")
	}
	if kind.Routes() {
		if t.Dialect == topology.Aurora || t.Dialect == topology.MultiAZ {
			r.warn(p.to("topology", "dialect"), "ignored, so that all traffic stays on the endpoint in the URL")
		}
		t.Dialect = topology.Static
	}
	if t.Dialect != topology.Static {
		t.HostPattern = cmp.Or(t.HostPattern, derived)
	}
	at := p.to("topology", "host_pattern")
	isAurora := t.Dialect == topology.Aurora || t.Dialect == topology.Auto && kind == rds.Global
	if isAurora && t.HostPattern == "" {
		r.add(at, "missing, and the host name does not tell where Aurora's instances are; "+
			"write it like ?.abc123.eu-west-1.rds.amazonaws.com, or set topology.dialect to static")
	}
	fixedHosts := t.HostPattern == "" && t.Dialect != topology.MultiAZ
	if fixedHosts && len(hosts) > 1 {
		r.weights(p.to("failover", "weights"), pool.Failover.Weights, hosts)
	}
}

// weights checks the names in a fixed list of hosts.
func (r *report) weights(p path, weights map[string]int, hosts []dsn.Addr) {
	for _, key := range sortedKeys(weights) {
		if !slices.ContainsFunc(hosts, func(a dsn.Addr) bool {
			return slices.ContainsFunc(a.Names(), func(name string) bool { return fold(name) == fold(key) })
		}) {
			r.add(p.to(key), "the URL has no such host; write host or host:port as it stands there")
		}
	}
}
