package conformance

import (
	"context"
	"time"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/wire"
)

func (c *conn) awaitStock(want string) {
	c.r.t.Helper()
	h.Eventually(c.r.t, "the stock is "+want, func() bool { return c.stock() == want })
}

// An open transaction is rolled back, but a statement runs on and commits.
func clientLeaves(r *rig) {
	holder, leaver, watcher := r.connect(primary), r.connect(primary), r.connect(primary)
	holder.run(insert(1), "begin", insert(2), bump(1), bump(1))
	update := leaver.blocked(forLock, bump(1))
	leaver.leave()
	r.Error(update())
	r.awaitWaiter(forLock)
	holder.leave()
	watcher.awaitStock("1:1")
}

// The library stops a statement whose context has ended: by a cancel request, or by KILL.
func interruption(r *rig) {
	holder, c, side := r.connect(primary), r.connect(primary), r.connect(primary)
	holder.run(insert(1), "begin", bump(1))
	c.run("begin")
	c.Expect(engine.OnInterrupt{Recover: true})
	ctx, cancel := context.WithCancel(r.ctx)
	op := engine.Op{Kind: engine.Exec, SQL: bump(1)}
	op.ReadText(r.Engine)
	update := r.blocked(forLock, func() error { _, err := c.Run(ctx, op); return err })
	cancel()
	r.Error(update())
	stopped := c.Interruption()
	err := stopped.Stop(r.ctx, func(_ context.Context, use func(engine.Conn) error) error { return use(side.Conn) })
	if r.postgres {
		r.NoError(err)
		r.NoError(stopped.Recover(r.ctx))
		r.Equal("1:0", c.stock())
	} else {
		r.ErrorIs(err, engine.ErrNotRecoverable)
	}
	holder.run("commit", bump(1))
	r.Equal("1:2", side.stock())
}

func freeze(r *rig) {
	c := r.connect(primary)
	thaw := r.freezePrimary()
	write := h.Go(r.t, func() error { return c.try(insert(1)) })
	_, err := r.dial(r.url(primary), 100*time.Millisecond)
	r.ErrorIs(err, engine.ErrSilent)
	r.Empty(r.connect(standby).stock())
	thaw()
	r.NoError(write())
	r.True(got(r, c.Probe).SameRun(c.report))
}

// Only PostgreSQL says why it ends a session, and not at a crash.
func lastWords(r *rig) {
	check := func(c *conn, err error, hasWords bool) {
		r.t.Helper()
		class, loss := engine.Client, engine.Kept
		if hasWords {
			class, loss = engine.Lost, engine.Killed
		}
		r.Error(err)
		r.Equal(class, c.Classify(err), err)
		r.Equal(loss, c.driver.LastWords(err), err)
		r.True(c.Broken())
	}
	// end does something to a session that is idle in a transaction, and to a busy one.
	end := func(isCrash bool, do func(idle, busy engine.Session)) {
		idle, busy := r.connect(primary), r.connect(primary)
		idle.run("begin", insert(1))
		session := busy.Session()
		sleep := busy.blocked(forSleep, r.Pick("select pg_sleep(50)", "select sleep(50)"))
		do(idle.Session(), session)
		h.Eventually(r.t, "the socket is closed", func() bool { return idle.Transport.Peek() == wire.Hangup })
		check(idle, idle.try("commit"), r.postgres && !isCrash)
		if err := sleep(); r.postgres || isCrash { // MySQL may still get to answer a statement that it breaks off
			check(busy, err, !isCrash)
		}
	}
	c := r.connect(primary)
	restart := func(stop func(node int)) func(_, _ engine.Session) {
		return func(_, _ engine.Session) {
			before := c.report
			stop(primary)
			_, err := r.dial(r.url(primary), h.Patience)
			r.False(engine.Answered(err))
			r.start(primary)
			c = r.connect(primary)
			r.False(c.report.SameRun(before))
			r.Equal(before.History(), c.report.History())
		}
	}
	end(false, func(idle, busy engine.Session) {
		r.NoError(c.EndSession(r.ctx, engine.Orphan{Session: idle}))
		r.NoError(c.EndSession(r.ctx, engine.Orphan{Session: busy}))
	})
	end(false, restart(r.shutDown))
	end(true, restart(r.crash))
	r.Empty(c.stock())
}

func pooler(r *rig) {
	const pid = "select pg_catalog.pg_backend_pid()"
	url, pause := r.startPooler()
	a, b, c := r.connectTo(url), r.connectTo(url), r.connectTo(url)
	r.Zero(a.Session().ID, "the pooler makes the number up")
	r.True(a.report.SameRun(r.connect(primary).report))

	lent := a.run("begin", pid)
	r.NotEqual(lent, b.run("begin", insert(1), pid))
	queued := c.blocked(forPooler, "begin")
	r.Equal(lent, a.run(pid))
	a.run("commit")
	r.NoError(queued())
	r.Equal(lent, c.run(pid), "the session has gone to the next transaction")
	c.run("commit")
	b.leave()

	resume := pause()
	queued = a.blocked(forPooler, insert(1))
	resume()
	r.NoError(queued())

	orphan, err := c.BeginOwn(r.ctx)
	r.NoError(err)
	c.run(bump(1))
	r.NoError(a.EndSession(r.ctx, engine.Orphan{Session: orphan}))
	a.run(bump(1))
	r.Equal("1:1", a.stock())

	sleep := a.blocked(forSleep, "select pg_sleep(50)")
	r.crash(primary)
	err = sleep()
	r.Equal(engine.Lost, a.Classify(err))
	r.Equal(engine.Crashed, a.driver.LastWords(err))
	r.start(primary)
}
