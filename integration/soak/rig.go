package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/efm"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/internal/testing/workload"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/topology"
)

const (
	nodes    = 3
	maxConns = 8
)

// quickPool has timeouts that a fault of a second or two can reach. Shorter
// ones make a starved machine abort and reconnect without end.
func quickPool(url string) alias.Pool {
	return alias.Pool{
		URL: url, MaxConns: maxConns,
		Monitoring: alias.Monitoring{ConnectTimeout: 1500 * time.Millisecond},
		Topology:   topology.Config{Refresh: 2 * time.Second, StallAfter: 250 * time.Millisecond},
		EFM:        efm.Config{DetectionTime: 300 * time.Millisecond, Interval: 500 * time.Millisecond, Count: 2},
	}
}

// startCluster makes PostgreSQL cheap to copy and to poll, which is most of the
// time that its faults take.
func startCluster(ctx context.Context, engine dsn.Engine) (*testdb.Cluster, error) {
	opts := testdb.Options{Nodes: nodes, Sync: true}
	if engine != dsn.Postgres {
		c, err := testdb.Start(ctx, engine, opts)
		if err != nil || !testdb.MySQLVersion().Oracle {
			return c, err
		}
		// Without it the pool cannot see that a promoted replica has stopped replicating.
		err = execAll(ctx, c.Nodes[0], "grant replication client on *.* to "+testdb.User)
		if err = errors.Join(err, c.WaitReplicated(ctx)); err != nil {
			return nil, errors.Join(err, c.Close())
		}
		return c, nil
	}
	opts.Settings = map[string]string{"autovacuum": "off", "max_connections": "100", "wal_keep_size": "32MB"}
	c, err := testdb.Start(ctx, engine, opts)
	if err != nil {
		return nil, err
	}
	for _, n := range c.Nodes {
		n.Admin().SetMaxIdleConns(1) // the ping after each start drops a stale one
	}
	err = execAll(ctx, c.Nodes[0], "update pg_database set datistemplate = false",
		"drop database template0", "drop database template1", "drop database postgres")
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

func execAll(ctx context.Context, n *testdb.Node, statements ...string) error {
	for _, s := range statements {
		if _, err := n.Admin().ExecContext(ctx, s); err != nil {
			return fmt.Errorf("%s on %s: %w", s, n, err)
		}
	}
	return nil
}

// rig is a cluster under load. It plays the cluster's manager, and its methods
// are the steps of which faults are made.
type rig struct {
	cluster *testdb.Cluster
	load    *workload.Run
	names   *names
	rand    *rand.Rand

	primary    *testdb.Node
	former     *testdb.Node // the primary that promote last replaced
	promotions int
}

func (r *rig) standbys() []*testdb.Node {
	return slices.DeleteFunc(slices.Clone(r.cluster.Nodes), func(n *testdb.Node) bool { return n == r.primary })
}

func onEach(nodes []*testdb.Node, do func(*testdb.Node) error) error {
	errs := make([]error, len(nodes))
	var wg sync.WaitGroup
	for i, n := range nodes {
		wg.Go(func() { errs[i] = do(n) })
	}
	wg.Wait()
	return errors.Join(errs...)
}

// rush runs the load flat out, from now until a moment into the next step.
func (r *rig) rush(ctx context.Context) error {
	lead := time.Duration(30+r.rand.IntN(40)) * time.Millisecond
	r.load.Hurry(true)
	time.AfterFunc(lead+40*time.Millisecond, func() { r.load.Hurry(false) })
	return task.Sleep(ctx, lead)
}

// meddle reloads, restarts the pool or does nothing, each a third of the time.
func (r *rig) meddle(ctx context.Context) error {
	switch r.rand.IntN(3) {
	case 0:
		return r.reload(ctx)
	case 1:
		return r.restartPool(ctx)
	}
	return nil
}

// linger lets a state last a short while.
func (r *rig) linger(ctx context.Context) error {
	return task.Sleep(ctx, time.Duration(100+r.rand.IntN(400))*time.Millisecond)
}

// outlast lets a state last so long that a call which ignores its deadline is late.
func (r *rig) outlast(ctx context.Context) error {
	return task.Sleep(ctx, workload.Slack+time.Duration(300+r.rand.IntN(500))*time.Millisecond)
}

// A step finds its node when it runs, as the primary may have changed by then.
func (r *rig) kill(context.Context) error       { r.primary.Kill(); return nil }
func (r *rig) freeze(context.Context) error     { return r.primary.Freeze() }
func (r *rig) thaw(context.Context) error       { return r.primary.Thaw() }
func (r *rig) stop(ctx context.Context) error   { return r.primary.Stop(ctx) }
func (r *rig) start(ctx context.Context) error  { return r.primary.Start(ctx) }
func (r *rig) demote(ctx context.Context) error { return r.primary.SetReadOnly(ctx, true) }

// reopen lets the pool see the demotion first. One that is over before any probe
// cannot be told from a read-only session, and gives the server's own error.
func (r *rig) reopen(ctx context.Context) error {
	if err := r.awaitReader(ctx, r.primary); err != nil {
		return err
	}
	return r.primary.SetReadOnly(ctx, false)
}

func (r *rig) startFormer(ctx context.Context) error { return r.former.Start(ctx) }
func (r *rig) thawFormer(context.Context) error      { return r.former.Thaw() }

func (r *rig) killConnections(ctx context.Context) error {
	return onEach(r.cluster.Nodes, func(n *testdb.Node) error { return n.KillConnections(ctx) })
}

// reconnect spares the standbys the wait for their next attempt.
func (r *rig) reconnect(ctx context.Context) error {
	return onEach(r.standbys(), func(n *testdb.Node) error { return n.Follow(ctx, r.primary) })
}

// lag makes the standbys stop showing new commits, which they still acknowledge.
func (r *rig) lag(ctx context.Context) error {
	return onEach(r.standbys(), func(n *testdb.Node) error { return n.PauseApply(ctx) })
}

func (r *rig) catchUp(ctx context.Context) error {
	return onEach(r.standbys(), func(n *testdb.Node) error { return n.ResumeApply(ctx) })
}

// cutOffStandbys leaves the primary with no synchronous standby, so commits hang.
func (r *rig) cutOffStandbys(ctx context.Context) error {
	return onEach(r.standbys(), func(n *testdb.Node) error { return n.PauseReplication(ctx) })
}

// abandonCommits keeps ending the sessions that wait for a standby, for longer
// than the trail resends its entries. PostgreSQL then shows their commits, which
// no standby has. MariaDB cannot end such a session, so its commits just hang.
func (r *rig) abandonCommits(ctx context.Context) error {
	if r.cluster.Engine != dsn.Postgres {
		return r.outlast(ctx)
	}
	const endWaiting = "select pg_terminate_backend(pid) from pg_stat_activity where wait_event = 'SyncRep'"
	for end := time.Now().Add(2 * workload.ResendWindow); time.Now().Before(end); {
		if err := errors.Join(execAll(ctx, r.primary, endWaiting), task.Sleep(ctx, 100*time.Millisecond)); err != nil {
			return err
		}
	}
	return nil
}

// promote replaces the primary, in whatever state that is, and loses no commit.
// Once both standbys are cut off it can acknowledge no more, and all that it
// has acknowledged is on the one that has received the most.
func (r *rig) promote(ctx context.Context) error {
	if err := r.cutOffStandbys(ctx); err != nil {
		return err
	}
	standbys := r.standbys()
	first := r.rand.IntN(2) // wins a tie
	heir, other := standbys[first], standbys[1-first]
	ours, err1 := heir.Received(ctx)
	theirs, err2 := other.Received(ctx)
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	if theirs > ours {
		heir, other = other, heir
	}
	if err := heir.Promote(ctx); err != nil {
		return err
	}
	r.former, r.primary = r.primary, heir
	r.promotions++
	return other.Follow(ctx, heir)
}

// leaveStale fails over, and brings the former primary back unfenced.
func (r *rig) leaveStale(ctx context.Context) error {
	return steps(ctx, r.kill, r.promote, r.load.AwaitProgress, r.startFormer, r.unfence, r.load.AwaitProgress)
}

// promoteThird replaces the primary while the former one is still stale. The
// third node was the only standby, so it has all that was acknowledged. It can
// commit once the replaced primary follows it.
func (r *rig) promoteThird(ctx context.Context) error {
	replaced := r.primary
	third := slices.DeleteFunc(r.standbys(), func(n *testdb.Node) bool { return n == r.former })[0]
	if err := steps(ctx, third.PauseReplication, third.Promote); err != nil {
		return err
	}
	r.primary = third
	r.promotions++
	if err := replaced.Follow(ctx, third); err != nil {
		return err
	}
	return r.awaitReader(ctx, replaced)
}

// unfence lets the former primary commit without a standby, and proves that it
// does. Otherwise a write that is sent there would hang, and not show as lost.
func (r *rig) unfence(ctx context.Context) error {
	const proof = "create table unfenced (id int)"
	if r.cluster.Engine == dsn.Postgres {
		return execAll(ctx, r.former, "alter system set synchronous_standby_names = ''", "select pg_reload_conf()",
			"set synchronous_commit = on; "+proof)
	}
	return execAll(ctx, r.former, testdb.MySQLVersion().Reword("set global rpl_semi_sync_master_enabled = off"), proof)
}

// rebuild makes the former primary a standby, and drops what only it had. The
// pool must see it read-only before it may accept it as a writer again.
func (r *rig) rebuild(ctx context.Context) error {
	if err := r.former.Follow(ctx, r.primary); err != nil {
		return err
	}
	return r.awaitReader(ctx, r.former)
}

func (r *rig) awaitReader(ctx context.Context, n *testdb.Node) error {
	return await(ctx, "the pool to see "+n.String()+" as a reader", func() bool {
		return slices.ContainsFunc(r.load.Registry().Stats().Pools[0].Hosts, func(h pool.HostStats) bool {
			return h.Addr == addrOf(n).String() && h.State == pool.HostReader
		})
	})
}

func (r *rig) restartPool(context.Context) error { return r.load.Registry().Restart(workload.Patient) }

// reload changes the sizes, which keeps the pool, and often the timings too,
// which replaces it. So later faults meet slower monitors as well, and cannot
// count on EFM or on frequent probes.
func (r *rig) reload(context.Context) error {
	cfg := r.load.Config()
	p := cfg.Pools[workload.PoolName]
	p.MinConns, p.MaxConns = r.rand.IntN(3), maxConns-r.rand.IntN(5)
	if r.rand.IntN(2) == 0 {
		p.EFM = efm.Config{}
	}
	if r.rand.IntN(2) == 0 {
		p.Topology.HighRefresh = time.Second
	}
	cfg.Pools[workload.PoolName] = p
	fast := cfg.Aliases[workload.Fast]
	fast.MaxConns = 2 * r.rand.IntN(2)
	cfg.Aliases[workload.Fast] = fast
	return r.load.Registry().Reload(cfg)
}

// describe says how the pool sees the cluster.
func (r *rig) describe() string {
	lines := []string{"the primary is " + r.primary.String()}
	for _, h := range r.load.Registry().Stats().Pools[0].Hosts {
		lines = append(lines, fmt.Sprintf("%s is %s, with %d connections in use. %s", h.Addr, h.State, h.InUse, h.Problem))
	}
	return strings.Join(lines, "\n")
}
