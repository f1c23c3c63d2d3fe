package transactions

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/pool"
)

// bomb panics as an argument and as a destination.
type bomb struct{}

func (bomb) Value() (driver.Value, error) { panic("boom") }
func (*bomb) Scan(any) error              { panic("boom") }

// A Scanner is tested on the pgx view only. database/sql runs it under a lock of
// its own, which it keeps in a panic and then waits for, with any driver.
func TestPanicInAnArgumentOrDestination(t *testing.T) {
	onViews(t, func(t *testing.T, r *rig) {
		run := func(name string, call func(s *scene) error) {
			t.Run(name, func(t *testing.T) {
				s := r.open(t, alias.Pool{MaxConns: 1})
				var got any
				err := h.Go(t, func() error {
					defer func() { got = recover() }()
					return call(s)
				})()
				assert.Equal(t, "boom", got, "%v", err)
				require.NoError(t, s.hit(s.Caller, 2), "the only slot is free")
				assert.Equal(t, []int{2}, s.stored())
				s.awaitFree()
			})
		}
		const query = "select n from counters where id = ?"
		for name, call := range map[string]func(*scene, h.Caller) error{
			"Exec":     func(s *scene, c h.Caller) error { return c.Exec(s.ctx, query, bomb{}) },
			"QueryRow": func(s *scene, c h.Caller) error { return errorOf(c.Int(s.ctx, query, bomb{})) },
		} {
			run("a Valuer in "+name, func(s *scene) error { return call(s, s.Caller) })
			run("a Valuer in "+name+" in InTx", func(s *scene) error {
				return s.InTx(s.ctx, func(tx h.Caller) error {
					assert.NoError(s.t, s.hit(tx, 1))
					return call(s, tx)
				})
			})
		}

		native := r.Pick("select n from counters where id = $1", query)
		if !r.Native {
			run("a Valuer in a Stmt in InTx", func(s *scene) error {
				return s.DB.InTx(s.ctx, nil, func(tx *sql.Tx) error {
					stmt, err := tx.PrepareContext(s.ctx, native)
					if err != nil {
						return err
					}
					return stmt.QueryRowContext(s.ctx, bomb{}).Scan(new(int))
				})
			})
			return
		}
		for name, call := range map[string]func(context.Context, pgx.Tx) error{
			"a Scanner in QueryRow": func(ctx context.Context, tx pgx.Tx) error { return tx.QueryRow(ctx, native, 0).Scan(&bomb{}) },
			"a Scanner in rows left open": func(ctx context.Context, tx pgx.Tx) error {
				rows, _ := tx.Query(ctx, native, 0)
				rows.Next()
				return rows.Scan(&bomb{})
			},
			"a Valuer in a batch": func(ctx context.Context, tx pgx.Tx) error {
				var b pgx.Batch
				b.Queue(native, bomb{})
				return tx.SendBatch(ctx, &b).Close()
			},
			"a Scanner in a batch": func(ctx context.Context, tx pgx.Tx) error {
				var b pgx.Batch
				b.Queue(native, 0).QueryRow(func(row pgx.Row) error { return row.Scan(&bomb{}) })
				return tx.SendBatch(ctx, &b).Close()
			},
		} {
			run(name+" in InTx", func(s *scene) error {
				return s.Pgx.InTx(s.ctx, pgx.TxOptions{}, func(tx pgx.Tx) error {
					assert.NoError(s.t, errorOf(tx.Exec(s.ctx, "insert into hits values (1)")))
					return call(s.ctx, tx)
				})
			})
		}
	})
}

func dialerWith(before func()) pool.Option {
	return pool.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
		before()
		return new(net.Dialer).DialContext(ctx, network, address)
	})
}

// Connects run on the pool's goroutines, where a panic would end the process.
func TestPanicInAConnect(t *testing.T) {
	onEngines(t, func(t *testing.T, r *rig) {
		var armed atomic.Bool
		explode := func() {
			if armed.Load() {
				panic("boom")
			}
		}
		for name, option := range map[string]pool.Option{
			"hook":   pool.WithConnectHook(func(context.Context, *pool.NewConn) error { explode(); return nil }),
			"dialer": dialerWith(explode),
			"credentials": pool.WithCredentials(func(context.Context, pool.Login) (pool.Credentials, error) {
				explode()
				return pool.Credentials{}, nil
			}),
			"config": pick(r,
				[]pool.Option{pool.WithPgxConfig(func(string, *pgx.ConnConfig) error { explode(); return nil })},
				[]pool.Option{pool.WithMySQLConfig(func(string, *mysql.Config) error { explode(); return nil })})[0],
			"a Valuer in a hook": pool.WithConnectHook(func(ctx context.Context, c *pool.NewConn) error {
				if !armed.Load() {
					return nil
				}
				return c.Exec(ctx, r.Pick("select $1::int", "select ?"), bomb{})
			}),
			"the driver's own hook": pick(r,
				[]pool.Option{pool.WithPgxConfig(func(_ string, cfg *pgx.ConnConfig) error {
					cfg.AfterConnect = func(context.Context, *pgconn.PgConn) error { explode(); return nil }
					return nil
				})},
				[]pool.Option{pool.WithMySQLConfig(func(_ string, cfg *mysql.Config) error {
					return cfg.Apply(mysql.BeforeConnect(func(context.Context, *mysql.Config) error { explode(); return nil }))
				})})[0],
		} {
			t.Run(name, func(t *testing.T) {
				armed.Store(true)
				s := r.open(t, alias.Pool{MaxConns: 1}, option)
				require.ErrorContains(t, s.other.Ping(s.ctx), "boom")
				require.ErrorContains(t, s.svc.Test(s.ctx, "Slow"), "boom")
				armed.Store(false)
				h.Eventually(t, "the only slot is usable", func() bool { return s.other.Ping(s.ctx) == nil })
			})
		}

		t.Run("the dialer, for a cancel", func(t *testing.T) {
			armed.Store(false)
			s := r.open(t, alias.Pool{MaxConns: 1}, dialerWith(explode))
			conn := s.pin()
			armed.Store(true)
			require.ErrorIs(t, conn.Sleep(h.Within(t, 50*time.Millisecond), 600), context.DeadlineExceeded)
			conn.Release()
			require.ErrorContains(t, s.other.Ping(s.ctx), "boom")
		})
	})
}
