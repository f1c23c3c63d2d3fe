package main

import (
	"context"
	"fmt"
	"net"

	"github.com/standfast-db/standfast/integration/testdns"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// names gives each node a host name, in a name server that answers for the whole process.
type names struct {
	server   *testdns.Server
	previous *net.Resolver
	byNode   map[*testdb.Node]*testdns.Name
}

func startNames(cluster *testdb.Cluster) (*names, error) {
	server, err := testdns.Start()
	if err != nil {
		return nil, err
	}
	ns := &names{server, net.DefaultResolver, map[*testdb.Node]*testdns.Name{}}
	for _, n := range cluster.Nodes {
		ns.byNode[n] = server.Add(n.TLSName, n.Addr.Host)
	}
	net.DefaultResolver = server.Resolver()
	return ns, nil
}

func (ns *names) close() {
	for _, name := range ns.byNode {
		name.Remove()
	}
	ns.server.Close()
	net.DefaultResolver = ns.previous
}

// addrOf is the node as the pool's URL has it.
func addrOf(n *testdb.Node) dsn.Addr { return dsn.Addr{Host: n.TLSName, Port: n.Addr.Port} }

func namedURL(cluster *testdb.Cluster) string {
	var addrs []dsn.Addr
	for _, n := range cluster.Nodes {
		addrs = append(addrs, addrOf(n))
	}
	return cluster.URLFor(addrs...)
}

// breakDNS makes every look-up fail, deny the name, or get no answer.
func (r *rig) breakDNS(context.Context) error {
	ways := []func(*testdns.Name){(*testdns.Name).Fail, (*testdns.Name).Vanish, (*testdns.Name).FallSilent}
	fault := ways[r.rand.IntN(len(ways))]
	for _, name := range r.names.byNode {
		fault(name)
	}
	return nil
}

// mendDNS adds the names again, which releases the queries that are held back.
func (r *rig) mendDNS(context.Context) error {
	for n, name := range r.names.byNode {
		r.names.byNode[n] = r.names.server.Add(name.Host, n.Addr.Host)
		name.Remove()
	}
	return nil
}

// withoutTrip runs steps that must not make the fail-fast alias refuse a call.
func (r *rig) withoutTrip(all ...step) step {
	rejected := func() (n int64) {
		for _, a := range r.load.Registry().Stats().Aliases {
			n += a.Rejected
		}
		return n
	}
	return func(ctx context.Context) error {
		before := rejected()
		if err := steps(ctx, all...); err != nil {
			return err
		}
		if n := rejected() - before; n > 0 {
			return fmt.Errorf("an alias has tripped and refused %d calls, while the writer was well", n)
		}
		return nil
	}
}
