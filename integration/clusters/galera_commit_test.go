//go:build clusters

package clusters

import (
	"context"
	"database/sql"
	"testing"

	"github.com/go-sql-driver/mysql"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/pool"
)

const (
	addNote     = "INSERT INTO notes (name) VALUES (?)"
	lockCounter = "SELECT n FROM counter FOR UPDATE"
	bumpCounter = "UPDATE counter SET n = n + 1"
)

// testCommits is about what a node says to a commit, and what is true.
func (g *galera) testCommits(t *testing.T) {
	node, witness := g.nodes[0], g.nodes[1]
	node.exec(t, "CREATE TABLE notes (n serial PRIMARY KEY, name text)", "CREATE TABLE gate (id int PRIMARY KEY)",
		"CREATE TABLE counter (id int PRIMARY KEY, n int)", "INSERT INTO counter VALUES (1, 0)")

	// run gives write a pool on node, and sees that it leaves exactly one note.
	run := func(name string, write func(*testing.T, context.Context, *pool.DB)) {
		t.Run(name, func(t *testing.T) {
			g.awaitWhole(t)
			svc := harness.Suite{Engine: dsn.MySQL}.Open(t, harness.Config(g.pool()))
			svc.AwaitHost(node.addr, pool.HostWriter)
			db, ctx := svc.DB("Slow"), harness.Context(t)
			require.NoError(t, db.PingContext(ctx))
			write(t, ctx, db)
			var notes int
			require.NoError(t, witness.admin.QueryRowContext(ctx,
				"SET STATEMENT wsrep_sync_wait = 1 FOR SELECT count(*) FROM notes WHERE name = ?", t.Name()).Scan(&notes))
			assert.Equal(t, 1, notes)
		})
	}
	note := func(t *testing.T, tx *sql.Tx) error {
		_, err := tx.Exec(addNote, t.Name())
		return err
	}

	run("a conflict with another node is run again", func(t *testing.T, ctx context.Context, db *pool.DB) {
		runs := 0
		require.NoError(t, db.InTx(ctx, nil, func(tx *sql.Tx) error {
			if err := note(t, tx); err != nil {
				return err
			}
			_, err := tx.Exec(bumpCounter)
			if runs++; runs == 1 {
				witness.exec(t, bumpCounter)
			}
			return err
		}))
		assert.Equal(t, 2, runs)
	})
	run("a write that is too large is no loss", func(t *testing.T, ctx context.Context, db *pool.DB) {
		node.exec(t, "SET GLOBAL wsrep_max_ws_rows = 1")
		defer node.exec(t, "SET GLOBAL wsrep_max_ws_rows = 0")
		_, err := db.ExecContext(ctx, addNote+", (?)", t.Name(), t.Name())
		assert.ErrorIs(t, err, &mysql.MySQLError{Number: 1180})
		assert.NotErrorIs(t, err, failover.ErrReconnected)
		_, err = db.ExecContext(ctx, addNote, t.Name())
		assert.NoError(t, err)
	})
	run("a single write is cut off", func(t *testing.T, ctx context.Context, db *pool.DB) {
		err := g.cutOff(t, func() {}, func() error {
			_, err := db.ExecContext(ctx, addNote, t.Name())
			return err
		})
		assert.ErrorIs(t, err, failover.ErrReconnected)
	})
	run("a commit is cut off", func(t *testing.T, ctx context.Context, db *pool.DB) {
		err := g.cutOff(t, func() {}, func() error {
			return db.InTx(ctx, nil, func(tx *sql.Tx) error { return note(t, tx) })
		})
		assert.ErrorIs(t, err, failover.ErrTxUnknown)
	})
	run("a commit is cut off and called a deadlock", func(t *testing.T, ctx context.Context, db *pool.DB) {
		// A write of the witness is held back on node. Let go, it needs a lock of
		// the waiting commit and aborts it, though the two do not conflict.
		holder, err := node.admin.Conn(ctx)
		require.NoError(t, err)
		defer holder.Close()
		_, err = holder.ExecContext(ctx, "FLUSH TABLES gate FOR EXPORT")
		require.NoError(t, err)
		witness.exec(t, "BEGIN NOT ATOMIC START TRANSACTION; INSERT INTO gate VALUES (1); "+bumpCounter+"; COMMIT; END")
		node.awaitSession(t, "state = 'Waiting for table metadata lock'")
		letGo := func() {
			_, err := holder.ExecContext(ctx, "UNLOCK TABLES")
			require.NoError(t, err)
			node.awaitStatus(t, "Innodb_row_lock_current_waits", "1")
		}
		err = g.cutOff(t, letGo, func() error {
			return db.InTx(ctx, nil, func(tx *sql.Tx) error {
				if _, err := tx.Exec(lockCounter); err != nil {
					return err
				}
				return note(t, tx)
			})
		})
		assert.ErrorIs(t, err, failover.ErrTxUnknown)
		assert.ErrorContains(t, err, "Deadlock")
		assert.NotErrorIs(t, err, &mysql.MySQLError{Number: 1213})
	})
}

// cutOff isolates the first node while write waits there for its commit. The
// second node has received that commit, and the third is frozen so that it
// cannot confirm it. So the two make the commit, and the first never learns it.
func (g *galera) cutOff(t *testing.T, meanwhile func(), write func() error) error {
	node, witness, laggard := g.nodes[0], g.nodes[1], g.nodes[2]
	require.NoError(t, laggard.Freeze())
	defer func() { assert.NoError(t, laggard.Thaw()) }()
	wait := harness.Go(t, write)
	node.awaitSession(t, "(info = 'COMMIT' OR info LIKE 'INSERT%') AND time_ms > 200")
	meanwhile()
	node.isolate(t, true)
	require.NoError(t, laggard.Thaw())
	err := wait()
	t.Log(err)
	assert.False(t, pool.SafeToRetry(err))
	witness.awaitStatus(t, "wsrep_cluster_size", "2")
	node.isolate(t, false)
	g.awaitWhole(t)
	return err
}

func (n *galeraNode) awaitSession(t *testing.T, condition string) {
	t.Helper()
	await(t, n.Daemon, func(ctx context.Context) error {
		var id int
		return n.admin.QueryRowContext(ctx, "SELECT id FROM information_schema.processlist WHERE "+condition).Scan(&id)
	})
}
