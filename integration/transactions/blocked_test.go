package transactions

import (
	"context"
	"database/sql"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// careless is a transaction under ctx whose last call has no context of its own.
// It calls outage just before that one.
type careless func(ctx context.Context, v h.View, outage func()) error

func inSQLTx(fn func(tx *sql.Tx, outage func()) error) careless {
	return func(ctx context.Context, v h.View, outage func()) error {
		return v.DB.InTx(ctx, nil, func(tx *sql.Tx) error { return fn(tx, outage) })
	}
}

func inPgxTx(fn func(tx pgx.Tx, outage func()) error) careless {
	return func(ctx context.Context, v h.View, outage func()) error {
		return v.Pgx.InTx(ctx, pgx.TxOptions{}, func(tx pgx.Tx) error { return fn(tx, outage) })
	}
}

var carelessSQL = map[string]careless{
	"Exec":     inSQLTx(func(tx *sql.Tx, outage func()) error { outage(); return errorOf(tx.Exec("select 1")) }),
	"QueryRow": inSQLTx(func(tx *sql.Tx, outage func()) error { outage(); return tx.QueryRow("select 1").Scan(new(int)) }),
	"Prepare":  inSQLTx(func(tx *sql.Tx, outage func()) error { outage(); return errorOf(tx.Prepare("select 1")) }),
	"a CALL":   inSQLTx(func(tx *sql.Tx, outage func()) error { outage(); return errorOf(tx.Exec("call selects()")) }),
	"Commit":   inSQLTx(func(_ *sql.Tx, outage func()) error { outage(); return nil }),
	"Rollback": inSQLTx(func(_ *sql.Tx, outage func()) error { outage(); return errors.New("fn gives up") }),
	"Stmt.Exec": inSQLTx(func(tx *sql.Tx, outage func()) error {
		stmt, err := tx.Prepare("select 1")
		if outage(); err != nil {
			return err
		}
		return errorOf(stmt.Exec())
	}),
	"Exec after BeginTx": func(ctx context.Context, v h.View, outage func()) error {
		tx, err := v.DB.BeginTx(ctx, nil)
		if outage(); err != nil {
			return err
		}
		defer func() { _ = tx.Rollback() }()
		return errorOf(tx.Exec("select 1"))
	},
}

var endless = context.Background()

var carelessPgx = map[string]careless{
	"Exec":     inPgxTx(func(tx pgx.Tx, outage func()) error { outage(); return errorOf(tx.Exec(endless, "select 1")) }),
	"QueryRow": inPgxTx(func(tx pgx.Tx, outage func()) error { outage(); return tx.QueryRow(endless, "select 1").Scan(nil) }),
	"SendBatch": inPgxTx(func(tx pgx.Tx, outage func()) error {
		outage()
		return tx.SendBatch(endless, batch("select 1")).Close()
	}),
	"savepoint": inPgxTx(func(tx pgx.Tx, outage func()) error { outage(); return errorOf(tx.Begin(endless)) }),
	"Commit":    inPgxTx(func(_ pgx.Tx, outage func()) error { outage(); return nil }),
	"a savepoint's Rollback": inPgxTx(func(tx pgx.Tx, outage func()) error {
		inner, err := tx.Begin(endless)
		if outage(); err != nil {
			return err
		}
		return inner.Rollback(endless)
	}),
}

func TestCallsEndWithTheirTransactionsContext(t *testing.T) {
	t.Parallel()
	for fault, cause := range map[string]func(*testdb.Node) error{
		"killed": func(n *testdb.Node) error { n.Kill(); return nil },
		"frozen": (*testdb.Node).Freeze,
	} {
		t.Run(fault, func(t *testing.T) {
			t.Parallel()
			h.Views(t, func(t *testing.T, suite h.Suite) {
				r := start(t, suite, testdb.Options{})
				s := r.open(t, alias.Pool{})
				calls := carelessSQL
				if r.Native {
					calls = carelessPgx
				}
				ctx, cancel := context.WithCancel(s.ctx)
				defer cancel()
				var ready sync.WaitGroup
				broken, ended := make(chan struct{}), map[string]chan error{}
				for name, call := range calls {
					ready.Add(1)
					arrive, done := sync.OnceFunc(ready.Done), make(chan error, 1)
					ended[name] = done
					go func() {
						defer arrive()
						done <- call(ctx, s.View, func() { arrive(); <-broken })
					}()
				}
				ready.Wait()
				require.Equal(t, len(calls), s.svc.Alias("Slow").InUse)
				require.NoError(t, cause(r.node))
				close(broken)
				time.Sleep(300 * time.Millisecond) // for the calls to block; one that is late must end too
				cancel()

				patience := h.Context(t)
				for name, done := range ended {
					select {
					case err := <-done:
						assert.Error(t, err, name)
					case <-patience.Done():
						assert.NotEmpty(t, done, "%s hangs", name)
					}
				}
				if !t.Failed() {
					s.awaitFree()
				}
			})
		})
	}
}

// As in pgxpool, the context of Begin is not that of the transaction.
func TestPgxTransactionOutlivesTheContextOfBegin(t *testing.T) {
	t.Parallel()
	s := start(t, pgxView, testdb.Options{}).open(t, alias.Pool{})
	ctx, cancel := context.WithCancel(s.ctx)
	tx, err := s.Pgx.Begin(ctx)
	cancel()
	require.NoError(t, err)
	require.NoError(t, errorOf(tx.Exec(s.ctx, "insert into hits select 1 from pg_sleep(0.05)")))
	require.NoError(t, tx.Commit(s.ctx))
	assert.Equal(t, []int{1}, s.stored())
}

// Stmt.Close needs the lock of every connection that the statement was used on.
func TestStmtCloseBesideAWaitForAHost(t *testing.T) {
	onEngines(t, func(t *testing.T, r *rig) {
		query := r.Pick("select pg_sleep(600)", "select sleep(600)")
		for name, call := range map[string]func(context.Context, *scene) error{
			"Exec":     func(ctx context.Context, s *scene) error { return s.Exec(ctx, query) },
			"QueryRow": func(ctx context.Context, s *scene) error { return s.DB.QueryRowContext(ctx, query).Scan(new(string)) },
		} {
			for _, when := range []string{"before", "during"} {
				r.run(t, "the host goes "+when+" "+name, func(t *testing.T, s *scene) {
					stmt, err := s.DB.PrepareContext(s.ctx, "select 1")
					require.NoError(t, err)
					ctx, cancel := context.WithCancel(t.Context())
					defer cancel()
					if when == "before" {
						s.proxy.Close()
					}
					waiter := h.Go(t, func() error { return call(ctx, s) })
					if when == "during" {
						h.Eventually(t, "the call is running", func() bool {
							return r.ask(t, "%s", r.Pick("select count(*) from pg_stat_activity where wait_event = 'PgSleep'",
								"select count(*) from information_schema.processlist where state = 'User sleep'")) == 1
						})
						s.proxy.Close()
						defer func() { assert.NoError(t, r.node.KillConnections(h.Context(t))) }()
					}
					h.Eventually(t, "the caller waits for a host", func() bool { return s.svc.HeldBack("Slow") == 1 })
					require.NoError(t, h.Go(t, stmt.Close)())
					cancel()
					require.ErrorIs(t, waiter(), context.Canceled)
				})
			}
		}
	})
}
