package conformance

import (
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/ownwrites/position"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
)

func (c *conn) written() position.Position {
	at, err := c.Written(c.r.ctx, true)
	c.r.NoError(err)
	return at
}

// catchUp waits until c's server has all that a writer has now.
func (c *conn) catchUp(writer *conn) {
	c.r.t.Helper()
	goal := writer.written()
	h.Eventually(c.r.t, "the standby has caught up", func() bool { return got(c.r, c.Applied).Compare(goal) == position.Reached })
}

func (c *conn) progress(writer bool) engine.Progress {
	p, err := c.Progress(c.r.ctx, writer)
	c.r.NoError(err)
	return p
}

func positions(r *rig) {
	writer, reader := r.connect(primary), r.connect(standby)
	isBehind := func() bool {
		w, p := writer.progress(true), reader.progress(false)
		return p.Position < w.Position || !r.postgres && !p.GTIDs.Contains(w.GTIDs)
	}
	resume := r.pauseApply()
	writer.run(insert(1)) // the commit waits only until the standby has received it
	r.Equal(position.Behind, got(r, reader.Applied).Compare(writer.written()))
	r.True(isBehind())
	r.Empty(reader.stock())
	resume()
	reader.catchUp(writer)
	r.Equal("1:0", reader.stock())
	h.Eventually(r.t, "its progress shows that", func() bool { return !isBehind() })
	p := reader.progress(false)
	r.NoError(p.Err)
	r.False(p.Detached)
	r.Equal(writer.report.Origin, p.Follows)

	resume = r.pauseReplication()
	h.Eventually(r.t, "it is detached", func() bool { return reader.progress(false).Detached })
	resume()
}

// A commit that waits for the standby is invisible, and keeps its locks. Whatever ends the wait, it stays.
func commitWaits(r *rig) {
	other, watcher := r.connect(primary), r.connect(primary)
	begin := func(id int) (c *conn, session engine.Session, commit func() error, resume func()) {
		c, before, resume := r.connect(primary), watcher.stock(), r.pauseReplication()
		c.run("begin", insert(id))
		session, commit = c.Session(), c.blocked(forStandby, "commit")
		r.Equal(before, watcher.stock())
		return c, session, commit, resume
	}

	c, session, commit, resume := begin(1)
	twin := other.blocked(forLock, insert(1))
	err := watcher.EndSession(r.ctx, engine.Orphan{Session: session, MayCommit: true})
	r.Equal(map[bool]error{false: engine.ErrStillBusy}[r.postgres], err, "the library spares it")
	c.leave()
	r.Error(commit())
	r.awaitWaiter(forStandby)
	r.Empty(watcher.stock(), "it waits on without its client")
	resume()
	r.failsWith("23505", "1062", twin())

	_, session, commit, resume = begin(2)
	watcher.kill(session)
	r.Error(commit())
	if r.flavour != dbmodel.MySQL {
		watcher.awaitStock("1:0 2:0") // although no standby has it
	} else {
		r.awaitWaiter(forStandby)
		r.Equal("1:0", watcher.stock(), "it waits on although it is killed")
	}
	resume()
	watcher.awaitStock("1:0 2:0")

	if r.postgres {
		c, _, commit, resume = begin(3)
		r.NoError(c.pg.CancelRequest(r.ctx))
		r.ErrorIs(commit(), engine.ErrNotReplicated)
		r.Equal("1:0 2:0 3:0", watcher.stock())
		resume()
	}
}

func crashWhileCommitWaits(r *rig) {
	resume := r.pauseReplication()
	commit := r.connect(primary).blocked(forStandby, insert(1))
	r.crash(primary)
	r.Error(commit())
	r.start(primary)
	reader := r.connect(standby)
	r.Equal("1:0", r.connect(primary).stock())
	r.Empty(reader.stock())
	resume()
	reader.awaitStock("1:0")
}

func promotion(r *rig) {
	old, next := r.connect(primary), r.connect(standby)
	r.True(old.report.Writer)
	r.False(next.report.Writer)
	r.Equal(engine.Replicating, next.report.Source)
	r.Equal(old.report.DatabaseID, next.report.DatabaseID)
	r.False(next.report.SameRun(old.report))
	old.run(insert(1))
	next.catchUp(old)
	r.pauseReplication()
	old.run(insert(2))
	lost := old.written()
	r.crash(primary)

	r.promoteStandby()
	r.Equal("1:0", next.stock(), "the session lasts, and the last commit is lost")
	next.run(insert(3))
	promoted := got(r, next.Probe)
	r.True(promoted.Writer)
	r.True(promoted.SameRun(next.report))
	r.Equal(engine.NotReplicating, got(r, next.WriterSource))
	r.NotEqual(lost.History, next.written().History)

	r.start(primary)
	old = r.connect(primary)
	r.True(old.report.Writer, "a former primary comes back as one")
	r.Equal("1:0 2:0", old.stock())
	if r.postgres {
		r.Equal([]uint32{1, 0, 2}, []uint32{old.report.Timeline, next.report.Timeline, promoted.Timeline})
		r.True(promoted.Outdates(old.report))
	} else {
		r.True(promoted.GTIDs.SharesOrigin(old.report.GTIDs))
		r.False(promoted.GTIDs.Contains(old.report.GTIDs))
		r.False(old.report.GTIDs.Contains(promoted.GTIDs))
	}

	r.followStandby()
	follower := r.connect(primary)
	next.run(insert(4))
	follower.awaitStock("1:0 3:0 4:0")
	r.False(follower.report.Writer)
	r.Equal(engine.Replicating, follower.report.Source)
	r.Equal(promoted.Origin, follower.progress(false).Follows)
	follower.catchUp(next)
	r.NotEqual(position.Reached, got(r, follower.Applied).Compare(lost))
}

func waits(r *rig) {
	holder, waiter, watcher := r.connect(primary), r.connect(primary), r.connect(primary)
	ask := func(c *conn) (kinds []engine.WaitKind, blocker *engine.Blocker) {
		found, err := watcher.Waits(r.ctx, engine.WaitsQuery{Sessions: []uint32{c.Session().ID}})
		r.NoError(err)
		for _, w := range found.Sessions {
			kinds = append(kinds, w.Kind)
		}
		return kinds, found.Blocker
	}
	holder.run(insert(1), "begin", bump(1))
	kinds, _ := ask(holder)
	r.Empty(kinds, "it is idle")

	update := waiter.blocked(forLock, bump(1))
	kinds, blocker := ask(waiter)
	r.Equal([]engine.WaitKind{engine.ForLock}, kinds)
	if r.Equal(r.postgres, blocker != nil); r.postgres {
		r.Equal(holder.Session().ID, blocker.Session)
		r.Equal("idle in transaction", blocker.State)
	}

	resume := r.pauseReplication()
	commit := holder.blocked(forStandby, "commit")
	kinds, _ = ask(holder)
	r.Equal([]engine.WaitKind{engine.ForStandby}, kinds)
	if kinds, _ = ask(waiter); r.postgres {
		r.Contains(kinds, engine.ForStandby, "the holder of its lock waits for that")
	}
	resume()
	r.NoError(commit())
	r.NoError(update())
}
