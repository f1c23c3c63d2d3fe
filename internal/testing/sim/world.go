package sim

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/simnet"
	"github.com/standfast-db/standfast/internal/testing/workload"
)

// world is a run: the cluster with its manager, the network, and the service.
type world struct {
	*plan
	*simnet.Network
	history  *history
	evidence *evidence
	cluster  *dbmodel.Cluster
	load     *workload.Run
	// front is the balancer or pooler, if there is one.
	front     interface{ Retarget(*dbmodel.Node) }
	frontAddr netip.AddrPort

	jitterMu sync.Mutex
	jitter   dice

	// mu is held by the one fault that is not asleep. It guards the fields below.
	mu      sync.Mutex
	primary *dbmodel.Node
	// stale are the former primaries that have not become standbys yet.
	stale []*dbmodel.Node
	// lasting has the faults under way of which a second one would cut the first short.
	lasting map[string]bool
	// pools counts those that the registry has had, and clearAfter is the setting of the latest.
	pools      int
	clearAfter time.Duration
}

const clusterName = "db.test"

func newWorld(t *testing.T, p *plan, h *history, trace bool) *world {
	w := &world{plan: p, history: h, jitter: newDice(p.seed, 1), pools: 1, lasting: map[string]bool{}}
	w.Network = simnet.New(w.lag)
	w.evidence = newEvidence(p, h)
	opts := dbmodel.Options{Flavour: p.flavour, Network: w.Network, Nodes: p.nodes, Sync: p.sync, Lag: w.lag, Committed: w.evidence.committed}
	opts.Trace = func(n *dbmodel.Node, session uint32, statement fmt.Stringer) {
		if w.evidence.ran(n); trace {
			h.add(detail, "%v/%d runs %.110s", n, session, statement)
		}
	}
	w.cluster = dbmodel.Start(t, opts)
	w.primary = w.cluster.Nodes[0]
	w.evidence.beganWith(w.primary)
	switch p.shape {
	case balancer:
		b := w.cluster.NewBalancer(w.primary)
		w.front, w.frontAddr = b, b.Addr
	case pooler:
		b := w.cluster.NewPooler(w.primary, p.pool.MaxConns+2)
		w.front, w.frontAddr = b, b.Addr
	}
	return w
}

// Float64 makes the world, with its Network, the machine that the registry runs on.
func (w *world) Float64() float64 {
	w.jitterMu.Lock()
	defer w.jitterMu.Unlock()
	return w.jitter.Float64()
}

// lag is how long one packet takes.
func (w *world) lag() time.Duration { return time.Duration(float64(w.latency) * (0.5 + w.Float64())) }

// publish fills DNS, and returns the pool's URL.
func (w *world) publish() string {
	var hosts, ips []string
	named := func(name string, ips ...string) string {
		w.SetName(name, ips...)
		return name + ":" + strconv.Itoa(int(w.primary.Addr.Port()))
	}
	for _, n := range w.cluster.Nodes {
		ips = append(ips, n.Addr.Addr().String())
		if w.shape == listOfNames {
			hosts = append(hosts, named(n.Name+".test", n.Addr.Addr().String()))
		} else {
			hosts = append(hosts, n.Addr.String())
		}
	}
	switch w.shape {
	case nameForAll:
		return w.cluster.URL(named(clusterName, ips...))
	case movingName:
		return w.cluster.URL(named(clusterName, ips[0]))
	case balancer:
		return w.cluster.URL(w.frontAddr.String())
	case pooler:
		return w.cluster.URL(w.frontAddr.String()) + "&default_query_exec_mode=exec"
	}
	return w.cluster.URL(hosts...)
}

// ipOf returns where the client's packets for a node go.
func (w *world) ipOf(n *dbmodel.Node) netip.Addr {
	if w.front != nil {
		return w.frontAddr.Addr()
	}
	return n.Addr.Addr()
}

func (w *world) standbys() []*dbmodel.Node {
	return slices.DeleteFunc(slices.Clone(w.cluster.Nodes), func(n *dbmodel.Node) bool { return n == w.primary || slices.Contains(w.stale, n) })
}

// pointAt has the name, balancer or pooler that follows the primary lead to n.
func (w *world) pointAt(n *dbmodel.Node) {
	switch {
	case w.front != nil:
		w.front.Retarget(n)
	case w.shape == movingName:
		w.SetName(clusterName, n.Addr.Addr().String())
	default:
		return
	}
	w.history.note("the URL leads to %v", n)
}
