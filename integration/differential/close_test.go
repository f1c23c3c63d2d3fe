package differential

import (
	"context"
	"database/sql"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	_ "github.com/standfast-db/standfast/stdlib"
)

// closable is a *sql.DB of the application's own, behind a proxy that counts its connections.
type closable struct {
	*sql.DB
	*run
	proxy *testdb.Proxy
}

// openClosable opens the plain driver, or the driver "standfast".
func (r *run) openClosable() *closable {
	c := &closable{run: r, proxy: harness.Proxy(r.t, r.trio().Nodes[0])}
	s := setup{hosts: []dsn.Addr{c.proxy.Addr}}
	if r.plain {
		c.DB = r.openPlain(s)
	} else {
		var err error
		c.DB, err = sql.Open("standfast", r.url(s)+"?connect_timeout=20")
		require.NoError(r.t, err)
	}
	r.t.Cleanup(func() { assert.NoError(r.t, c.Close()) })
	return c
}

// closeNow fails if Close waits for anything that the test has yet to do.
func (c *closable) closeNow() {
	require.NoError(c.t, harness.Go(c.t, c.Close)())
	require.ErrorContains(c.t, c.PingContext(c.ctx()), "closed")
}

// awaitEnd waits until no connection is left, which goes for the monitor's too.
func (c *closable) awaitEnd() {
	harness.Eventually(c.t, "every connection is closed", func() bool { return c.proxy.Open() == 0 })
}

func (c *closable) count(query string) (n int) {
	require.NoError(c.t, c.trio().Nodes[0].Observer().QueryRowContext(c.ctx(), query).Scan(&n))
	return n
}

func (c *closable) stored(id int64) bool {
	return c.count(fmt.Sprint("select count(*) from items where id = ", id)) == 1
}

func newItem() (id int64, insert string) {
	id = lastItem.Add(1)
	return id, fmt.Sprintf("insert into items values (%d)", id)
}

// blockedWrite starts a write, which waits on the server until release.
func (c *closable) blockedWrite(ctx context.Context) (id int64, release func(), wait func() error) {
	id, insert := newItem()
	blocker, err := c.trio().Nodes[0].Admin().BeginTx(c.ctx(), nil)
	require.NoError(c.t, err)
	_, err = blocker.ExecContext(c.ctx(), insert)
	require.NoError(c.t, err)
	wait = harness.Go(c.t, func() error {
		_, err := c.ExecContext(ctx, insert)
		return err
	})
	harness.Eventually(c.t, "the write has reached the server", func() bool {
		return c.count(c.Pick(
			"select count(*) from pg_stat_activity where wait_event_type = 'Lock' and query = '",
			"select count(*) from information_schema.processlist where info = '")+insert+"'") == 1
	})
	return id, func() { require.NoError(c.t, blocker.Rollback()) }, wait
}

func TestCloseLetsOpenWorkFinish(t *testing.T) {
	compare(t, func(t *testing.T, r *run) {
		db, ctx := r.openClosable(), r.ctx()
		written, release, write := db.blockedWrite(ctx)

		committed, insertInTx := newItem()
		tx, err := db.BeginTx(ctx, nil)
		require.NoError(t, err)

		rows, err := db.QueryContext(ctx, "select 1 union all select 2")
		require.NoError(t, err)

		used, err := db.Conn(ctx)
		require.NoError(t, err)
		_, err = used.ExecContext(ctx, "create temporary table mine (id int)")
		require.NoError(t, err)
		unused, err := db.Conn(ctx)
		require.NoError(t, err)

		db.closeNow()
		time.Sleep(7 * time.Second) // longer than any time limit of a closing registry

		release()
		require.NoError(t, write())
		assert.True(t, db.stored(written))

		_, err = tx.ExecContext(ctx, insertInTx)
		require.NoError(t, err)
		require.NoError(t, tx.Commit())
		assert.True(t, db.stored(committed))

		assert.Equal(t, []bool{true, true, false}, []bool{rows.Next(), rows.Next(), rows.Next()})
		require.NoError(t, rows.Err())

		_, err = used.ExecContext(ctx, "insert into mine values (1)")
		require.NoError(t, err)
		require.NoError(t, used.Close())
		require.NoError(t, unused.PingContext(ctx))
		require.NoError(t, unused.Close())
		db.awaitEnd()
	})
}

func TestCloseLeavesNoCallWaitingForAnOutageToEnd(t *testing.T) {
	compare(t, func(t *testing.T, r *run) {
		db := r.openClosable()
		_, release, inFlight := db.blockedWrite(t.Context())
		defer release()
		db.proxy.StopListening()
		db.proxy.CutAll()
		late := harness.Go(t, func() error { return db.PingContext(t.Context()) })
		if !r.plain {
			harness.Eventually(t, "both calls wait", func() bool { return db.Stats().InUse == 2 })
		}
		db.closeNow()
		require.Error(t, inFlight())
		require.Error(t, late())
	})
}

func TestCloseSucceedsWhileTheServerIsSilent(t *testing.T) {
	compare(t, func(t *testing.T, r *run) {
		db := r.openClosable()
		ctx, cancel := context.WithCancel(r.ctx())
		_, release, write := db.blockedWrite(ctx)
		defer release()
		db.proxy.Intercept(func(testdb.Chunk) testdb.Verdict { return testdb.Swallow })
		cancel() // the statement cannot be stopped now
		require.ErrorIs(t, write(), context.Canceled)
		db.closeNow()
		if r.plain { // pgx goes on trying for 15 s
			db.proxy.CutAll()
		}
		db.awaitEnd()
	})
}
