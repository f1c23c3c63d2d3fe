package conformance

import (
	"errors"
	"time"

	"github.com/google/uuid"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/audit/auditsql"
	"github.com/standfast-db/standfast/internal/audit/spool"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session/commits"
	"github.com/standfast-db/standfast/internal/session/sqltext"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/pool"
)

func markers(r *rig) {
	c, settler := r.connect(primary), r.connect(primary)
	table, err := commits.New(c.source, "", func(text string, cause error) { r.t.Errorf("%s: %v", text, cause) })
	r.NoError(err)
	r.NoError(table.Open(r.ctx, c.Link))
	mark := func(statement string, joinsCommit bool) *commits.Marker {
		c.run("begin", statement)
		m, err := table.Mark(r.ctx, c.Link, commits.Tx{Work: sqltext.Writes, CanJoinCommit: joinsCommit, Server: c.report})
		r.NoError(err)
		r.Equal(commits.Marked, m.Cover)
		return &m
	}
	var committed bool
	settle := func(m *commits.Marker) func() error {
		return func() (err error) { committed, err = table.Settle(r.ctx, settler.Conn, m); return err }
	}

	m := mark(insert(1), false)
	settled := r.blocked(forLock, settle(m))
	c.run("commit")
	r.NoError(settled())
	r.True(committed)

	resume := r.pauseReplication()
	settled = r.blocked(forStandby, settle(m)) // even a marker that is there already
	resume()
	r.NoError(settled())
	r.True(committed)

	m = mark(insert(2), false)
	settled = r.blocked(forLock, settle(m))
	r.NoError(r.connect(primary).EndSession(r.ctx, engine.Orphan{Session: c.Session(), MayCommit: true}))
	r.NoError(settled())
	r.False(committed)

	c = r.connect(primary)
	if r.postgres { // only there does a marker travel with its commit
		late := mark(insert(3), true)
		r.NoError(settle(late)())
		r.False(committed)
		err = late.Commit(r.ctx, c.Link)
	} else {
		err = c.try("insert into standfast_commits (id, applied) values (x'" + m.Digits() + "', 1)")
	}
	r.failsWith("23505", "1062", err)
	r.Equal("1:0", c.stock())

	const count, enoughForUpkeep = "select count(*) from standfast_commits", 128
	before := c.run(count)
	for range enoughForUpkeep {
		m = mark(bump(1), false)
		c.run("commit")
		m.Done()
	}
	r.NotEqual(before, c.run(count))
	r.NoError(table.Upkeep(r.ctx, c.Link))
	r.Equal(before, c.run(count))
}

// An entry that the table has already counts as stored only once the standby has confirmed a commit.
func auditDuplicateWaits(r *rig) {
	var opts []pool.Option
	if dial := r.dialer(); dial != nil {
		opts = append(opts, pool.WithDialer(dial))
	}
	db := r.Open(r.t, h.Config(alias.Pool{URL: r.url(primary)}), opts...).DB("Slow").DB
	table, err := auditsql.New(r.Engine, "trail")
	r.NoError(err)
	entries := []*spool.Entry{{ID: uuid.NewString(), Time: time.Now(), Logger: "Security", Details: []byte("{}")}}
	store := func() error {
		rejected, err := table.Insert(r.ctx, db, entries)
		if err != nil {
			return err
		}
		return rejected[0]
	}
	r.NoError(store())
	r.NoError(table.Ping(r.ctx, db))

	resume := r.pauseReplication()
	again := r.blocked(forStandby, store)
	if r.flavour != dbmodel.MySQL { // which may count a replica that has left for another half minute
		h.Eventually(r.t, "the writer misses its standby", func() bool { return errors.Is(table.Ping(r.ctx, db), auditsql.ErrUnconfirmed) })
	}
	resume()
	r.NoError(again())
	r.Equal("1", r.connect(primary).run("select count(*) from trail"))
}
