package transactions

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// This is how a user of database/sql gets rid of a session.
func TestErrBadConnFromRawEndsTheSession(t *testing.T) {
	onEngines(t, func(t *testing.T, r *rig) {
		check := func(t *testing.T, db *sql.DB, discard func(context.Context, *sql.Conn) error) {
			ctx, whoAmI := h.Context(t), r.Pick("select pg_backend_pid()", "select connection_id()")
			conn, err := db.Conn(ctx)
			require.NoError(t, err)
			var first, next int64
			require.NoError(t, conn.QueryRowContext(ctx, whoAmI).Scan(&first))
			require.NoError(t, errorOf(conn.ExecContext(ctx, r.Pick("select pg_advisory_lock(1)", "select get_lock('a', 60)"))))
			require.Error(t, discard(ctx, conn))
			_ = conn.Close() // database/sql may have closed it
			require.NoError(t, db.QueryRowContext(ctx, whoAmI).Scan(&next))
			require.NotEqual(t, first, next)
			r.awaitEnd(t, first)
		}
		for name, end := range map[string]func() error{
			"bare":    func() error { return driver.ErrBadConn },
			"wrapped": func() error { return fmt.Errorf("done with it: %w", driver.ErrBadConn) },
			"a panic": func() error { panic("boom") },
		} {
			viaConn := func(_ context.Context, conn *sql.Conn) (err error) {
				defer recoverTo(&err)
				return conn.Raw(func(any) error { return end() })
			}
			viaPool := func(ctx context.Context, conn *sql.Conn) (err error) {
				defer recoverTo(&err)
				return pool.Raw(ctx, conn, func(driver.Conn) error { return end() })
			}
			t.Run(name+"/plain", func(t *testing.T) { check(t, r.plain(t, ""), viaConn) })
			t.Run(name+"/Conn.Raw", func(t *testing.T) { check(t, r.open(t, alias.Pool{MaxConns: 1}).DB.DB, viaConn) })
			t.Run(name+"/pool.Raw", func(t *testing.T) { check(t, r.open(t, alias.Pool{MaxConns: 1}).DB.DB, viaPool) })
		}
	})
}

func recoverTo(err *error) {
	if value := recover(); value != nil {
		*err = fmt.Errorf("panic: %v", value)
	}
}

func TestDriversErrorInALaterResult(t *testing.T) {
	t.Parallel()
	r := start(t, mariadb, testdb.Options{Settings: map[string]string{"local_infile": "ON"}})
	for _, source := range []string{"Reader::none", "unlisted.csv"} {
		statements := "select 0; load data local infile '" + source + "' into table hits"
		for name, call := range map[string]func(context.Context, *sql.DB) error{
			"Exec":     func(ctx context.Context, db *sql.DB) error { return errorOf(db.ExecContext(ctx, statements)) },
			"QueryRow": func(ctx context.Context, db *sql.DB) error { return db.QueryRowContext(ctx, statements).Scan(new(int)) },
			"NextResultSet": func(ctx context.Context, db *sql.DB) error {
				rows, err := db.QueryContext(ctx, statements)
				if err != nil {
					return err
				}
				defer rows.Close()
				rows.NextResultSet()
				return rows.Err()
			},
		} {
			r.run(t, source+"/"+name, func(t *testing.T, s *scene) {
				want := call(s.ctx, r.plain(t, "?multiStatements=true"))
				require.ErrorContains(t, want, "is not registered")
				err := call(s.ctx, s.DB.DB)
				assert.EqualError(t, err, want.Error())
				assert.NotErrorIs(t, err, failover.ErrReconnected)
				assert.NoError(t, s.hit(s.Caller, 1))
			})
		}
	}
}

func TestSystemRootsAreVerified(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, suite h.Suite) {
		r := start(t, suite, testdb.Options{TLS: true})
		base, _, _ := strings.Cut(r.URL(), "?")
		connect := func(t *testing.T, options string) error {
			svc := r.Open(t, h.Config(alias.Pool{URL: base + "?" + options, ConnectTimeout: h.Patience / 3}))
			return svc.View("Fast").Ping(h.Context(t))
		}
		require.NoError(t, connect(t, "sslmode=require"))
		require.NoError(t, connect(t, "sslmode=require&sslrootcert="+r.CAFile))
		for _, mode := range []string{"sslmode=require&", "sslmode=prefer&", "sslmode=verify-ca&", "sslmode=verify-full&", ""} {
			t.Run(mode+"sslrootcert=system", func(t *testing.T) {
				assert.ErrorContains(t, connect(t, mode+"sslrootcert=system"), "x509")
			})
		}
	})
}
