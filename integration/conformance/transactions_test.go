package conformance

import (
	"cmp"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/engine"
)

// The model has no gap locks. MySQL leaves one for an undone insert, except at this level.
const readCommitted = "set transaction isolation level read committed"

func commitAndRollback(r *rig) {
	a, b := r.connect(primary), r.connect(primary)
	a.run(readCommitted, "begin", insert(1), "savepoint s", insert(2), bump(1), "rollback to savepoint s")
	r.True(a.InTx())
	r.Equal("1:0", a.stock())
	r.Empty(b.stock())
	b.run(insert(2)) // an insert that is undone holds no lock
	a.run("release savepoint s", "commit", "begin", insert(3), "rollback")
	r.False(a.InTx())
	r.Equal("1:0 2:0", b.stock())
}

func savepointsOfOneName(r *rig) {
	c := r.connect(primary)
	c.run("begin", "savepoint s", insert(1), "savepoint s", insert(2), "savepoint later", "release savepoint s")
	r.failsWith("3B001", "1305", c.try("release savepoint later"))
	r.failsWith("0", "1305", c.try("rollback to savepoint s")) // only PostgreSQL has kept the first
	c.run("commit")
	r.Equal(r.Pick("", "1:0 2:0"), c.stock())
}

func errorInTransaction(r *rig) {
	a, b := r.connect(primary), r.connect(primary)
	a.run("begin", insert(1), "savepoint s")
	r.failsWith("23505", "1062", a.try(insert(1)))
	a.run("rollback to savepoint s", "commit", readCommitted, "begin", insert(2))

	r.failsWith("23505", "1062", a.try("insert into stock (id, n) values (3, 0), (1, 0)"))
	r.True(a.InTx())
	r.Equal(r.postgres, a.TxFailed())
	b.run(insert(3), bump(3))
	r.failsWith("25P02", "0", a.try(insert(4)))
	a.run("commit")
	r.Equal(r.Pick("1:0 3:1", "1:0 2:0 3:1 4:0"), b.stock())
}

func rowLocks(r *rig) {
	a, b := r.connect(primary), r.connect(primary)
	a.run(insert(1), "begin", bump(1))
	r.Equal("1:0", b.stock(), "a read does not wait")
	update := b.blocked(forLock, bump(1))
	a.run("commit")
	r.NoError(update())

	a.run("begin", insert(2))
	twin := b.blocked(forLock, insert(2))
	a.run("commit")
	r.failsWith("23505", "1062", twin())

	a.run("begin", insert(3))
	twin = b.blocked(forLock, insert(3))
	a.run("rollback")
	r.NoError(twin())

	const lock = "select id from stock where id = 4 for update"
	a.run("begin", insert(4))
	if r.postgres {
		r.Empty(b.run(lock), "it does not wait for an insert")
		a.run("commit")
	} else {
		read := b.blocked(forLock, lock)
		a.run("commit")
		r.NoError(read())
	}
	r.Equal("1:2 2:0 3:0 4:0", b.stock())
}

// Either may be the victim. The other goes on before the victim's client has rolled back.
func deadlock(r *rig) {
	a, b := r.connect(primary), r.connect(primary)
	a.run(insert(1), insert(2), "begin", bump(1))
	b.run("begin", bump(2))
	first := a.blocked(forLock, bump(2))
	errB := h.Go(r.t, func() error { return b.try(bump(1)) })()
	errA := first()
	r.NotEqual(errA == nil, errB == nil)
	r.Equal(engine.Conflict, a.Classify(cmp.Or(errA, errB)))
	a.run("commit")
	b.run("commit")
	r.Equal("1:1 2:1", a.stock())
}

func readOnly(r *rig) {
	reader, idle, writing, committing := r.connect(standby), r.connect(primary), r.connect(primary), r.connect(primary)
	r.failsWith("25006", "1290", reader.try(insert(1)))
	idle.run("start transaction read only")
	r.failsWith("25006", "1792", idle.try(insert(1)))
	idle.run("rollback")

	writing.run("begin", insert(1))
	committing.run("begin", insert(2))
	r.setReadOnly(true)
	h.Eventually(r.t, "it is no writer", func() bool { return !got(r, idle.Probe).Writer })
	r.Equal(engine.ReadOnly, idle.Classify(idle.try(insert(3))))
	r.Equal(engine.NotReplicating, r.connect(primary).report.Source)
	// PostgreSQL lets an open transaction finish. MySQL refuses its writes, and rolls it back at its commit.
	r.failsWith("0", "1290", writing.try(insert(4)))
	r.failsWith("0", "1290", committing.try("commit"))
	r.setReadOnly(false)
	writing.run("commit")
	committing.run("commit")
	r.Equal(r.Pick("1:0 2:0 4:0", "1:0"), idle.stock())
}
