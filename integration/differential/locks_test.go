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
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// lock is a session's lock on the shared primary, which no other run takes.
type lock struct {
	*run
	id int64
}

func (r *run) newLock() lock { return lock{r, lastItem.Add(1)} }

func (l lock) take() string {
	return fmt.Sprintf(l.Pick("select pg_advisory_lock(%d)", "select get_lock('%d', 0)"), l.id)
}

func (l lock) release() string {
	return fmt.Sprintf(l.Pick("select pg_advisory_unlock(%d)", "select release_lock('%d')"), l.id)
}

func (l lock) isHeld() (held bool) {
	query := l.Pick("select exists (select from pg_locks where locktype = 'advisory' and objid = %d)", "select is_used_lock('%d') is not null")
	require.NoError(l.t, l.trio().Nodes[0].Admin().QueryRowContext(l.ctx(), fmt.Sprintf(query, l.id)).Scan(&held))
	return held
}

// shortLimits stand for Standfast's defaults, which the plain driver does not have.
func (r *run) shortLimits() string {
	if r.plain {
		return ""
	}
	return "idle_timeout=200ms&max_lifetime=500ms"
}

func TestIdleSessionKeepsItsLockAndSettings(t *testing.T) {
	compare(t, func(t *testing.T, r *run) {
		l := r.newLock()
		locker, setter := r.openByName(r.primary(), testdb.Database, r.shortLimits()), r.openByName(r.primary(), testdb.Database, r.shortLimits())
		for db, statement := range map[*sql.DB]string{locker: l.take(), setter: r.Pick("set my.mark = 7", "set @mark = 7")} {
			db.SetMaxOpenConns(1)
			stmt, err := db.PrepareContext(r.ctx(), "select 1")
			require.NoError(t, err)
			defer stmt.Close()
			_, err = db.ExecContext(r.ctx(), statement)
			require.NoError(t, err)
		}
		for range 2 {
			time.Sleep(2 * time.Second)
			require.NoError(t, locker.PingContext(r.ctx()))
			assert.True(t, l.isHeld())
			var mark int
			require.NoError(t, setter.QueryRowContext(r.ctx(), r.Pick("select current_setting('my.mark')::int", "select @mark")).Scan(&mark))
			assert.Equal(t, 7, mark)
		}
		_, err := locker.ExecContext(r.ctx(), l.release())
		require.NoError(t, err)
		assert.False(t, l.isHeld())
	})
}

func TestLockEndsWhenDatabaseSQLClosesItsConnection(t *testing.T) {
	t.Parallel()
	for name, limit := range map[string]func(*sql.DB){
		"SetMaxIdleConns":    func(db *sql.DB) { db.SetMaxIdleConns(0) },
		"SetConnMaxIdleTime": func(db *sql.DB) { db.SetConnMaxIdleTime(time.Second) },
		"SetConnMaxLifetime": func(db *sql.DB) { db.SetConnMaxLifetime(time.Second) },
	} {
		t.Run(name, func(t *testing.T) {
			compare(t, func(t *testing.T, r *run) {
				options := "idle_timeout=1h"
				if r.plain {
					options = ""
				}
				l, db := r.newLock(), r.openByName(r.primary(), testdb.Database, options)
				limit(db)
				conn, err := db.Conn(r.ctx())
				require.NoError(t, err)
				_, err = conn.ExecContext(r.ctx(), l.take())
				require.NoError(t, err)
				assert.True(t, l.isHeld())
				require.NoError(t, conn.Close())
				harness.Eventually(t, "the lock is free", func() bool { return !l.isHeld() })
			})
		})
	}
}

func TestLeaderHearsAtOnceThatItsLockIsGone(t *testing.T) {
	compare(t, func(t *testing.T, r *run) {
		node := r.ownCluster(1).Nodes[0]
		conn, err := r.openByName(node.Addr, testdb.Database, "").Conn(r.ctx())
		require.NoError(t, err)
		defer conn.Close()
		_, err = conn.ExecContext(r.ctx(), r.newLock().take())
		require.NoError(t, err)

		node.Kill()
		ctx := r.ctx()
		err = conn.PingContext(ctx)
		require.Error(t, err)
		require.NoError(t, ctx.Err(), "it has waited for a host")
		assert.False(t, pool.SafeToRetry(err), err)

		short, cancel := context.WithTimeout(ctx, 500*time.Millisecond)
		defer cancel()
		err = conn.PingContext(short)
		require.Error(t, err)
		assert.False(t, pool.SafeToRetry(err), err)
	})
}
