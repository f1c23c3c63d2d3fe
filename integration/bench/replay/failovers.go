package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// The load runs for between one and two of these before each kill.
const loadBeforeKill = 150 * time.Millisecond

// rig is a primary with two synchronous standbys, and every contender open on them.
type rig struct {
	primary  *testdb.Node
	standbys [2]*testdb.Node
	// vip leads the plain driver to the primary, as a virtual IP address would.
	vip     *testdb.Proxy
	clients []*client
}

// failOver takes all contenders through the same failovers.
func failOver(ctx context.Context, p plan, e engine) (results []result, err error) {
	cluster, err := testdb.Start(ctx, e.kind, testdb.Options{Nodes: 3, Sync: true})
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, cluster.Close()) }()
	r := &rig{primary: cluster.Nodes[0], standbys: [2]*testdb.Node(cluster.Nodes[1:])}
	if r.vip, err = testdb.NewProxy(r.primary.Addr); err != nil {
		return nil, err
	}
	defer r.vip.Close()
	defer func() {
		for _, cl := range r.clients {
			err = errors.Join(err, cl.close())
		}
	}()
	for _, c := range contenders {
		addrs := []dsn.Addr{r.vip.Addr}
		if c.ours() {
			addrs = []dsn.Addr{r.primary.Addr, r.standbys[0].Addr, r.standbys[1].Addr}
		}
		cl, err := c.open(ctx, e, cluster, addrs...)
		if err != nil {
			return nil, err
		}
		r.clients = append(r.clients, cl)
	}

	for n := 1; n <= p.failovers; n++ {
		if err := r.failOnce(ctx, p.callers); err != nil {
			return nil, fmt.Errorf("failover %d: %w", n, err)
		}
		if n%10 == 0 {
			fmt.Fprintf(os.Stderr, "        %d of %d\n", n, p.failovers)
		}
	}
	for _, cl := range r.clients {
		result, err := cl.result(ctx, r.primary, p.failovers)
		if err != nil {
			return nil, err
		}
		results = append(results, result)
	}
	return results, nil
}

// failOnce replaces the primary under load. Then it makes the former one a standby, with no load.
func (r *rig) failOnce(ctx context.Context, callers int) error {
	l := startLoad(ctx, callers, r.clients...)
	defer l.stop()
	if err := l.awaitProgress(ctx); err != nil {
		return err
	}
	if err := task.Sleep(ctx, loadBeforeKill+rand.N(loadBeforeKill)); err != nil {
		return err
	}
	former := r.primary
	former.Kill()
	heir, other, err := r.chooseHeir(ctx)
	if err != nil {
		return err
	}
	if err := heir.Promote(ctx); err != nil {
		return err
	}
	r.vip.Retarget(heir.Addr)
	r.primary, r.standbys = heir, [2]*testdb.Node{other, former}
	if err := other.Follow(ctx, heir); err != nil {
		return err
	}
	if err := l.awaitProgress(ctx); err != nil {
		return err
	}
	l.stop()
	if err := former.Follow(ctx, heir); err != nil {
		return err
	}
	return r.awaitReader(ctx, former)
}

// chooseHeir returns the standby that has received the most, which has every acknowledged commit.
func (r *rig) chooseHeir(ctx context.Context) (heir, other *testdb.Node, err error) {
	var received [2]uint64
	for i, n := range r.standbys {
		if err := n.PauseReplication(ctx); err != nil {
			return nil, nil, err
		}
		if received[i], err = n.Received(ctx); err != nil {
			return nil, nil, err
		}
	}
	if received[1] > received[0] {
		return r.standbys[1], r.standbys[0], nil
	}
	return r.standbys[0], r.standbys[1], nil
}

// awaitReader waits until the pools have seen a former primary read-only. They would not take it as a writer before that.
func (r *rig) awaitReader(ctx context.Context, n *testdb.Node) error {
	isReader := func(h pool.HostStats) bool { return h.Addr == n.Addr.String() && h.State == pool.HostReader }
	unaware := func(cl *client) bool {
		return cl.registry != nil && !slices.ContainsFunc(cl.registry.Stats().Pools[0].Hosts, isReader)
	}
	return await(ctx, "the pools to see "+n.String()+" as a reader", func() bool { return !slices.ContainsFunc(r.clients, unaware) })
}
