package writer

import (
	"context"
	"regexp"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/efm"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/topology"
)

// awaitQuiet waits until the monitor has stopped asking, and returns its count of probes.
func awaitQuiet(t *testing.T, svc *h.Service) int64 {
	t.Helper()
	count, since := probes(svc), time.Now()
	h.Eventually(t, "the probes stop", func() bool {
		if now := probes(svc); now != count {
			count, since = now, time.Now()
		}
		return time.Since(since) > 300*time.Millisecond
	})
	return count
}

func TestMonitor(t *testing.T) {
	onEngines(t, 2, func(t *testing.T, r *rig) {
		primary, standby := r.Nodes[0], r.Nodes[1]

		t.Run("it has one connection per host, and is off the query path", func(t *testing.T) {
			svc, v := r.serve(t, alias.Pool{URL: r.URL(standby, primary), MaxConns: 1, Topology: topology.Config{StallAfter: never}})
			before := awaitQuiet(t, svc)
			for range 20 {
				r.writesTo(t, v.Caller, primary)
				require.NoError(t, svc.View("Fast").Ping(h.Context(t)))
			}
			assert.Equal(t, before, probes(svc))
			awaitConnections(t, primary, 2)
			awaitConnections(t, standby, 1)
		})

		t.Run("it refreshes over the same connections", func(t *testing.T) {
			p := r.tap(t)
			svc, _ := r.serve(t, alias.Pool{URL: r.URLFor(p.Addr, standby.Addr), Topology: refreshing})
			accepted := p.Accepted()
			awaitProbes(t, svc, 10)
			assert.Equal(t, accepted, p.Accepted())
			assert.Empty(t, svc.RecentEvents())
		})

		t.Run("it looks when a connection breaks, and raises no alarm", func(t *testing.T) {
			svc, v := r.serve(t, alias.Pool{Topology: topology.Config{StallAfter: never}})
			c, before := pin(t, v), awaitQuiet(t, svc)
			require.NoError(t, primary.KillConnections(h.Context(t)))
			is(t, c.Exec(h.Context(t), "select 1"), failover.ErrReconnected)
			assert.GreaterOrEqual(t, probes(svc), before+2)
			r.writesTo(t, c.Caller, primary)
			assert.Empty(t, svc.RecentEvents())
		})

		t.Run("it looks when a call stalls, and leaves a host that answers alone", func(t *testing.T) {
			svc, v := r.serve(t, alias.Pool{Topology: topology.Config{StallAfter: 100 * time.Millisecond}})
			before := awaitQuiet(t, svc)
			require.NoError(t, v.Sleep(h.Context(t), 1))
			assert.Greater(t, probes(svc), before)
			assert.Empty(t, svc.RecentEvents())
		})

		t.Run("it searches without a writer, and stays alert after a failover", func(t *testing.T) {
			ctx := h.Context(t)
			svc, v := r.serve(t, alias.Pool{EFM: efm.Config{Enabled: new(false)}, Topology: topology.Config{StallAfter: never}})
			slow := h.Go(t, func() error { return v.Sleep(ctx, 3600) })
			r.awaitSleepers(t, 1)
			require.NoError(t, primary.SetReadOnly(ctx, true))
			refused := h.Go(t, func() error { return v.Insert(ctx, r.id()) })
			svc.AwaitHost(primary.Addr, pool.HostReader)
			awaitProbes(t, svc, 10)
			assert.EqualValues(t, 1, svc.Host(primary.Addr).InUse, "a call is left alone until there is another writer")

			r.promote(t, standby)
			is(t, slow(), failover.ErrReconnected)
			if err := refused(); err != nil { // or its new connection showed the role first
				is(t, err, failover.ErrReconnected)
			}
			awaitProbes(t, svc, 10)
			r.writesTo(t, v.Caller, standby)
		})
	})
}

// refusesWrites checks that a call finds no writer, and returns its error.
func (r *rig) refusesWrites(t *testing.T, v h.View) error {
	t.Helper()
	err := v.Insert(h.Within(t, 300*time.Millisecond), r.id())
	is(t, err, failover.ErrFailed)
	assert.True(t, pool.SafeToRetry(err))
	return err
}

// openUntil opens pools until one starts with the first host in a state. A busy
// machine can make a host miss the short grace, and then the other is taken.
func (r *rig) openUntil(t *testing.T, p alias.Pool, state pool.HostState) (svc *h.Service, v h.View) {
	t.Helper()
	for range 5 {
		svc, v = r.open(t, p)
		var hosts []pool.HostStats
		h.Eventually(t, "both hosts have answered", func() bool {
			hosts = svc.Stats().Pools[0].Hosts
			return hosts[0].State != pool.HostUnknown && hosts[1].State != pool.HostUnknown
		})
		if hosts[0].State == state && hosts[1].State != pool.HostWriter {
			return svc, v
		}
	}
	require.FailNow(t, "the first host is never "+string(state))
	return svc, v
}

func TestTwoWriters(t *testing.T) {
	onEngines(t, 2, func(t *testing.T, r *rig) {
		ctx, first, second := h.Context(t), r.Nodes[0], r.Nodes[1]
		svc, v := r.serve(t, alias.Pool{Topology: refreshing})
		r.promote(t, second)

		t.Run("with history", func(t *testing.T) {
			winner, loser := first, second
			if r.postgres() {
				winner, loser = second, first
			}
			assert.Equal(t, loser.Addr.String(), awaitEvent(t, svc, pool.EventTwoWriters).Host)
			svc.AwaitHost(winner.Addr, pool.HostWriter)
			r.writesTo(t, v.Caller, winner)
			assert.Equal(t, pool.HostBarred, svc.Host(loser.Addr).State)
		})

		t.Run("without history", func(t *testing.T) {
			if r.postgres() {
				svc, v := r.open(t, alias.Pool{Topology: refreshing})
				awaitEvent(t, svc, pool.EventTwoWriters)
				r.writesTo(t, v.Caller, second)
				return
			}
			svc, v := r.openUntil(t, alias.Pool{Topology: refreshing}, pool.HostBarred)
			err := r.refusesWrites(t, v)
			assert.ErrorContains(t, err, first.Addr.String())
			assert.ErrorContains(t, err, second.Addr.String())
			assert.ErrorContains(t, err, "multi_writer")
			require.NoError(t, first.SetReadOnly(ctx, true))
			svc.AwaitHost(second.Addr, pool.HostWriter)
			r.writesTo(t, v.Caller, second)
			require.NoError(t, first.SetReadOnly(ctx, false))
		})

		t.Run("multi_writer", func(t *testing.T) {
			multi := refreshing
			multi.MultiWriter = true
			svc, v := r.openUntil(t, alias.Pool{Topology: multi}, pool.HostWriter)
			r.writesTo(t, v.Caller, first)
			first.Kill()
			svc.AwaitHost(second.Addr, pool.HostWriter)
			r.writesTo(t, v.Caller, second)
			require.NoError(t, first.Start(ctx))
			svc.AwaitHost(first.Addr, pool.HostReader)
			r.writesTo(t, v.Caller, second)
			second.Kill()
			svc.AwaitHost(first.Addr, pool.HostWriter)
			r.writesTo(t, v.Caller, first)
			assert.Empty(t, svc.Events(pool.EventTwoWriters))
		})
	})
}

func TestAFormerWriter(t *testing.T) {
	onEngines(t, 2, func(t *testing.T, r *rig) {
		ctx, old, next := h.Context(t), r.Nodes[0], r.Nodes[1]
		const timeout = 2 * time.Second
		strict, v := r.serve(t, alias.Pool{Topology: refreshing})
		reviving := refreshing
		reviving.ReviveAfter = timeout
		impatient, impatientView := r.serve(t, alias.Pool{Topology: reviving, Failover: failover.Config{Timeout: timeout}})
		idle, idleView := r.serve(t, alias.Pool{})
		r.crash(t, old)
		r.promote(t, next)
		strict.AwaitHost(next.Addr, pool.HostWriter)
		impatient.AwaitHost(next.Addr, pool.HostWriter)
		require.NoError(t, old.Start(ctx))

		t.Run("gets no write from a pool that slept through the failover", func(t *testing.T) {
			r.writesTo(t, idleView.Caller, next)
			idle.AwaitHost(old.Addr, pool.HostBarred)
		})

		vacated := time.Now()
		next.Kill()

		t.Run("is refused although it is the only host left", func(t *testing.T) {
			strict.AwaitHost(next.Addr, pool.HostDown)
			strict.AwaitHost(old.Addr, pool.HostBarred)
			assert.ErrorContains(t, r.refusesWrites(t, v), r.Pick("timeline", "was replaced"))
			assert.Zero(t, h.Count(t, old))
		})

		t.Run("is not made right by waiting", func(t *testing.T) {
			h.Eventually(t, "both timeouts have passed", func() bool { return time.Since(vacated) > timeout })
			awaitProbes(t, impatient, 10)
			assert.ErrorContains(t, r.refusesWrites(t, impatientView), "AcceptWriter")
			assert.Empty(t, impatient.Events(pool.EventWriterRevived))
		})

		t.Run("is accepted on the operator's word", func(t *testing.T) {
			require.NoError(t, impatient.AcceptWriter("main", old.Addr.String()))
			assert.Equal(t, old.Addr.String(), awaitEvent(t, impatient, pool.EventWriterRevived).Host)
			r.writesTo(t, impatientView.Caller, old)
			line := regexp.MustCompile("level=ERROR .*former writer")
			h.Eventually(t, "it is logged as an error", func() bool { return line.MatchString(impatient.Log()) })
		})

		t.Run("is taken back once it has been read-only, unless its timeline is lower", func(t *testing.T) {
			require.NoError(t, old.SetReadOnly(ctx, true))
			strict.AwaitHost(old.Addr, pool.HostReader)
			require.NoError(t, old.SetReadOnly(ctx, false))
			if r.postgres() {
				strict.AwaitHost(old.Addr, pool.HostBarred)
				assert.ErrorContains(t, r.refusesWrites(t, v), "timeline")
				return
			}
			r.writesTo(t, v.Caller, old)
		})
	})
}

func TestAFormerWriterIsTakenBackWhenItsSuccessorStepsDownWithNoWriteOfItsOwn(t *testing.T) {
	t.Parallel()
	r := start(t, h.Suite{Engine: dsn.MySQL}, testdb.Options{Nodes: 2})
	ctx, old, next := h.Context(t), r.Nodes[0], r.Nodes[1]
	svc, v := r.serve(t, alias.Pool{Topology: refreshing})
	r.crash(t, old)
	r.promote(t, next)
	svc.AwaitHost(next.Addr, pool.HostWriter)
	require.NoError(t, old.Start(ctx))
	svc.AwaitHost(old.Addr, pool.HostBarred)
	require.NoError(t, next.SetReadOnly(ctx, true))
	svc.AwaitHost(old.Addr, pool.HostWriter)
	r.writesTo(t, v.Caller, old)
	assert.Empty(t, svc.Events(pool.EventWriterRevived))
}

func TestStart(t *testing.T) {
	onEngines(t, 2, func(t *testing.T, r *rig) {
		primary, standby := r.Nodes[0], r.Nodes[1]

		t.Run("a silent host is not waited out", func(t *testing.T) {
			require.NoError(t, standby.Freeze())
			defer func() { require.NoError(t, standby.Thaw()) }()
			_, v := r.open(t, alias.Pool{URL: r.URL(standby, primary), ConnectTimeout: never})
			r.writesTo(t, v.Caller, primary)
		})

		t.Run("a pool that has never connected fails host by host", func(t *testing.T) {
			port, err := testdb.ClaimPort()
			require.NoError(t, err)
			defer port.Release()
			typo := primary.Addr
			typo.Port = port.Number
			_, v := r.open(t, alias.Pool{URL: r.URLFor(typo, standby.Addr)})
			err = v.Ping(h.Context(t))
			is(t, err, failover.ErrFailed)
			assert.NotErrorIs(t, err, context.DeadlineExceeded)
			assert.Regexp(t, typo.String()+".*refused.*"+standby.Addr.String()+".*read-only", err)
		})

		t.Run("a failover just after it", func(t *testing.T) {
			ctx := h.Context(t)
			used, usedView := r.open(t, alias.Pool{})
			require.NoError(t, usedView.Ping(ctx))
			unused, unusedView := r.open(t, alias.Pool{})
			unused.AwaitHost(primary.Addr, pool.HostWriter)
			primary.Kill()
			first := h.Go(t, func() error { return usedView.Insert(ctx, r.id()) })
			second := h.Go(t, func() error { return unusedView.Insert(ctx, r.id()) })
			awaitWaiting(t, used, 1)
			awaitWaiting(t, unused, 1)
			r.promote(t, standby)
			require.NoError(t, first())
			require.NoError(t, second())
			_, late := r.open(t, alias.Pool{})
			r.writesTo(t, late.Caller, standby)
		})
	})
}
