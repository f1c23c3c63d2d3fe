package pool_test

import (
	"context"
	"database/sql"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/dbmodel/modelpool"
	"github.com/standfast-db/standfast/pool"
)

const (
	takeLock    = "select pg_advisory_lock(1)"
	releaseLock = "select pg_advisory_unlock(1)"
	setPath     = "set search_path = other"
)

func run(t *testing.T, c modelpool.Caller, statements ...string) {
	for _, statement := range statements {
		_, err := c.Exec(t.Context(), statement)
		require.NoError(t, err)
	}
}

func within(t *testing.T, d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	t.Cleanup(cancel)
	return ctx
}

func TestLossOfALockIsReportedAtOnce(t *testing.T) {
	for name, lose := range map[string]func(*testing.T, *modelpool.Rig, modelpool.Conn) error{
		"in a ping": func(t *testing.T, r *modelpool.Rig, c modelpool.Conn) error {
			r.Down()
			return c.Ping(t.Context())
		},
		"in a transaction": func(t *testing.T, r *modelpool.Rig, c modelpool.Conn) error {
			tx, err := c.Begin(t.Context(), false)
			require.NoError(t, err)
			defer func() { assert.NoError(t, tx.Rollback()) }()
			r.Down()
			_, err = tx.Exec(t.Context(), modelpool.Insert, 1)
			return err
		},
		"after a call that was broken off": func(t *testing.T, r *modelpool.Rig, c modelpool.Conn) error {
			_, err := c.Exec(within(t, time.Millisecond), "select pg_sleep(1)")
			require.ErrorIs(t, err, context.DeadlineExceeded)
			r.Down()
			return c.Ping(t.Context())
		},
	} {
		t.Run(name, func(t *testing.T) {
			modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
				conn, release := v.Pin()
				defer release()
				run(t, conn.Caller, takeLock)

				began := time.Now()
				err := lose(t, r, conn)
				require.ErrorContains(t, err, "the locks of its session are gone")
				assert.Less(t, time.Since(began), 10*time.Millisecond)
				assert.NotErrorIs(t, err, failover.ErrFailed)
				assert.False(t, pool.SafeToRetry(err))
				assert.False(t, pool.SafeToRetry(conn.Ping(within(t, time.Second))))

				r.Up()
				run(t, conn.Caller, takeLock, releaseLock)
			})
		})
	}
}

func TestLossOfOtherStateWaitsForAHost(t *testing.T) {
	for name, c := range map[string]struct {
		statements []string
		safe       bool
	}{"none": {nil, true}, "a setting": {[]string{setPath}, false}, "a lock that was released": {[]string{takeLock, releaseLock}, false}} {
		t.Run(name, func(t *testing.T) {
			modelpool.Views(t, modelpool.Plain, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
				conn, release := v.Pin()
				defer release()
				run(t, conn.Caller, c.statements...)
				r.Down()
				err := conn.Ping(within(t, time.Second))
				require.ErrorIs(t, err, failover.ErrFailed)
				assert.Equal(t, c.safe, pool.SafeToRetry(err))
				r.Up()
				err = conn.Ping(t.Context())
				require.ErrorIs(t, err, failover.ErrReconnected)
				assert.Equal(t, c.safe, pool.SafeToRetry(err))
			})
		})
	}
}

func TestOnlyATransactionThatTakesItsOwnLockRunsAgain(t *testing.T) {
	modelpool.Views(t, modelpool.Once, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		r.On("insert into items", dbmodel.LoseRequest())
		require.NoError(t, v.InTx(t.Context(), func(tx modelpool.Caller) error {
			run(t, tx, takeLock)
			_, err := tx.Exec(t.Context(), modelpool.Insert, 1)
			return err
		}))

		conn, release := v.Pin()
		defer release()
		run(t, conn.Caller, takeLock)
		r.On("commit", dbmodel.LoseRequest())
		err := pool.Retry(t.Context(), func(ctx context.Context) error {
			tx, err := conn.Begin(ctx, false)
			require.NoError(t, err)
			_, err = tx.Exec(ctx, modelpool.Insert, 2)
			require.NoError(t, err)
			return tx.Commit()
		})
		require.ErrorIs(t, err, failover.ErrRolledBack)
		assert.Equal(t, []int64{1}, r.Items())
	})
}

func TestSessionWithALockOutlastsThePoolsLimits(t *testing.T) {
	withGuest(t, func(t *testing.T, g *guest) {
		db := g.open(g.primary(), "")
		sessions := func() int { return db.Stats().OpenConnections }
		require.NoError(t, g.exec(db, takeLock))
		assert.Zero(t, g.traffic(24*time.Hour))
		assert.Equal(t, 1, sessions())

		require.NoError(t, g.exec(db, releaseLock))
		time.Sleep(time.Hour)
		assert.Zero(t, sessions(), "without its lock it is like any other")

		require.NoError(t, g.exec(db, setPath))
		time.Sleep(time.Hour)
		assert.Zero(t, sessions(), "the alias's limits stand for database/sql's")
	})
}

func TestLockTakenOnAConnectionThatIsBeingReplacedIsKept(t *testing.T) {
	withGuest(t, func(t *testing.T, g *guest) {
		own := sql.OpenDB(g.open(g.primary(), "&max_lifetime=1m&max_conns=1").Connector())
		defer own.Close()
		take := func() *sql.Conn {
			conn, err := own.Conn(g.ctx())
			require.NoError(t, err)
			g.pid(conn)
			return conn
		}
		conn := take()
		time.Sleep(time.Minute)
		require.NoError(t, conn.Close()) // this finds it too old
		conn = take()
		time.Sleep(time.Second) // its replacement opens
		require.NoError(t, g.exec(conn, takeLock))
		holder := g.pid(conn)
		require.NoError(t, conn.Close())

		time.Sleep(time.Hour)
		assert.Equal(t, holder, g.pid(own))
	})
}

func TestLockOutlastsTheCloseOfAnotherConnectionThatHasUsedItsSession(t *testing.T) {
	withGuest(t, func(t *testing.T, g *guest) {
		own := sql.OpenDB(g.open(g.primary(), "").Connector())
		defer own.Close()
		own.SetMaxIdleConns(1)
		leader, err := own.Conn(g.ctx())
		require.NoError(t, err)
		other, err := own.Conn(g.ctx())
		require.NoError(t, err)

		require.NoError(t, g.exec(leader, takeLock))
		holder := g.pid(leader)
		require.NoError(t, leader.Close())
		require.NoError(t, g.exec(other, setPath))
		require.Equal(t, holder, g.pid(other))
		require.NoError(t, other.Close()) // database/sql has one too many

		assert.Equal(t, holder, g.pid(own))
	})
}

type rowQuerier interface {
	QueryRowContext(context.Context, string, ...any) *sql.Row
}

func (g *guest) pid(on rowQuerier) (pid int) {
	require.NoError(g.t, on.QueryRowContext(g.ctx(), "select pg_catalog.pg_backend_pid()").Scan(&pid))
	return pid
}
