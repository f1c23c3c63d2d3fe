package waysin

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/XSAM/otelsql"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func TestTheDriver(t *testing.T) {
	onEngines(t, 1, func(t *testing.T, r *rig) {
		node := r.Nodes[0]

		t.Run("SetMaxOpenConns is the limit, and Close ends every connection", func(t *testing.T) {
			db := open(t, r.url())
			db.SetMaxOpenConns(25)
			sessions := map[int64]*sql.Conn{}
			for range 25 {
				conn, id := r.pin(t, db)
				sessions[id()] = conn
			}
			require.Len(t, sessions, 25)
			require.ErrorIs(t, db.PingContext(h.Within(t, 50*time.Millisecond)), context.DeadlineExceeded)
			for _, conn := range sessions {
				require.NoError(t, conn.Close())
			}
			require.NoError(t, db.Close())
			awaitConnections(t, node, 0)
		})

		t.Run("max_conns in the URL is a limit too", func(t *testing.T) {
			db := open(t, r.url("max_conns=1"))
			_, id := r.pin(t, db)
			id()
			require.ErrorIs(t, db.PingContext(h.Within(t, 200*time.Millisecond)), pool.ErrBusy)
		})

		t.Run("a connection opened for a caller who has left holds nothing", func(t *testing.T) {
			svc, alias := r.registry(t, r.url("max_conns=2"))
			db := closeWithTest(t, sql.OpenDB(alias.Connector()))
			db.SetMaxOpenConns(2)
			var callers sync.WaitGroup
			for range 8 {
				callers.Go(func() {
					for i := range 50 {
						ctx, cancel := context.WithTimeout(t.Context(), time.Duration(i)*40*time.Microsecond)
						if stmt, err := db.PrepareContext(ctx, "select 1"); err == nil { // which makes database/sql connect again
							_, _ = stmt.ExecContext(ctx)
							assert.NoError(t, stmt.Close())
						}
						cancel()
					}
				})
			}
			callers.Wait()
			h.Eventually(t, "no connection is in use", func() bool { return svc.Alias("default").InUse == 0 })
		})

		t.Run("a wrapper that hides Close leaves nothing for long", func(t *testing.T) {
			connector, err := open(t, "").Driver().(driver.DriverContext).OpenConnector(r.url())
			require.NoError(t, err)
			db := sql.OpenDB(struct{ driver.Connector }{connector})
			require.NoError(t, db.PingContext(h.Context(t)))
			require.NoError(t, db.Close())
			h.Eventually(t, "the monitor has gone", func() bool {
				runtime.GC()
				count, err := node.Connections(h.Context(t))
				return err == nil && count == 0
			})
		})

		t.Run("Close lets a transaction finish", func(t *testing.T) {
			db := open(t, r.url())
			statement, id := r.insert()
			commit, err := sqlWay("", db).begin(h.Context(t), statement)
			require.NoError(t, err)
			closed := h.Go(t, db.Close)
			h.Eventually(t, "Close has begun", func() bool { return db.Ping() != nil })
			require.NoError(t, commit())
			require.NoError(t, closed())
			assert.True(t, has(t, node, id))
		})

		t.Run("exactly_once in the URL hides a lost reply", func(t *testing.T) {
			proxy := h.Proxy(t, node)
			db := open(t, r.URLFor(proxy.Addr)+"?exactly_once=true&connect_timeout=20"+r.Pick("&sslmode=disable", ""))
			w := sqlWay("url", db)
			r.writeTo(t, []way{w}, node)
			lost := proxy.LoseReply(r.Pick("commit\x00", "\x03commit")) // the statement, and not the name of the commit table
			r.writeTo(t, []way{w}, node)
			assert.True(t, lost())
		})

		t.Run("closing an alias's *sql.DB leaves the registry open", func(t *testing.T) {
			svc, alias := r.registry(t, r.url())
			require.NoError(t, openAlias(t, svc).Close())
			require.NoError(t, alias.PingContext(h.Context(t)))
		})
	})
}

func TestAnAliasMayBeOpenedBeforeItsRegistry(t *testing.T) {
	t.Parallel()
	r := start(t, postgres, testdb.Options{})
	svc, _ := r.registry(t, r.url())
	defaultRegistry.Lock()
	defer defaultRegistry.Unlock()
	db := open(t, "alias:default")
	require.ErrorContains(t, db.PingContext(h.Context(t)), "pool.SetDefault")
	pool.SetDefault(svc.Registry)
	defer pool.SetDefault(nil)
	require.NoError(t, db.PingContext(h.Context(t)))
	for range 2 { // a wrapper that knows only Open gets the registry of the moment
		other, _ := r.registry(t, r.url())
		pool.SetDefault(other.Registry)
		conn, err := db.Driver().Open("alias:default")
		require.NoError(t, err)
		require.NoError(t, errors.Join(conn.(driver.Pinger).Ping(h.Context(t)), conn.Close(), other.Close(h.Context(t))))
	}
	pool.SetDefault(svc.Registry)
	_, err := sql.Open("standfast", "alias:defualt") //nolint:misspell // on purpose
	require.ErrorIs(t, err, pool.ErrUnknownAlias)
	assert.ErrorContains(t, err, `did you mean "default"`)
}

func TestAWrapperWithoutIsValid(t *testing.T) {
	onEngines(t, 1, func(t *testing.T, r *rig) {
		openBlind := func(t *testing.T, aliasCap int) (*h.Service, *sql.DB) {
			cfg := h.Config(alias.Pool{URL: r.url(), MaxConns: 2})
			cfg.Aliases["Slow"] = alias.Alias{Pool: "main", MaxConns: aliasCap}
			svc := r.Open(t, cfg)
			db := sql.OpenDB(blindConnector{svc.DB("Slow").Connector()})
			db.SetMaxIdleConns(10)
			return svc, closeWithTest(t, db)
		}

		for _, aliasCap := range []int{0, 1} {
			t.Run(fmt.Sprintf("starves nobody, with a cap of %d", aliasCap), func(t *testing.T) {
				svc, db := openBlind(t, aliasCap)
				ctx := h.Context(t)
				calls := []func() error{
					func() error { return db.PingContext(ctx) },
					func() error { return db.QueryRowContext(ctx, "select 1").Scan(new(int)) },
					func() error { return sqlWay("", db).exec(ctx, "select 1") },
					func() error {
						commit, err := sqlWay("", db).begin(ctx, "select 1")
						if err != nil {
							return err
						}
						return commit()
					},
				}
				var callers sync.WaitGroup
				for i := range 24 {
					callers.Go(func() { assert.NoError(t, calls[i%len(calls)]()) })
				}
				callers.Wait()
				h.Eventually(t, "no slot is taken", func() bool { return svc.Alias("Slow").InUse == 0 })
				for range 2 {
					_, id := r.pin(t, svc.DB("Fast").DB)
					id()
				}
			})
		}

		t.Run("another wrapper of the same connector does not speak for it", func(t *testing.T) {
			_, db := r.registry(t, r.url("max_conns=1"))
			connector := db.Connector()
			require.NoError(t, closeWithTest(t, otelsql.OpenDB(connector)).PingContext(h.Context(t)))
			require.NoError(t, closeWithTest(t, sql.OpenDB(blindConnector{connector})).PingContext(h.Context(t)))
			require.NoError(t, db.PingContext(h.Context(t)))
		})

		t.Run("a connection that database/sql does not keep is used again, unless it has state", func(t *testing.T) {
			svc, db := openBlind(t, 0)
			db.SetMaxIdleConns(0)
			for _, statement := range []string{"select 1", "select 1", r.Pick("set timezone = 'UTC'", "set @a = 1"), "select 1"} {
				require.NoError(t, sqlWay("", db).exec(h.Context(t), statement))
			}
			assert.EqualValues(t, 2, svc.Host(r.Nodes[0].Addr).Dials)
		})

		t.Run("a pinned connection keeps its session", func(t *testing.T) {
			svc, db := openBlind(t, 0)
			_, id := r.pin(t, db)
			before := id()
			for range 2 { // the second needs the first one's slot
				_, other := r.pin(t, svc.DB("Fast").DB)
				assert.NotEqual(t, before, other())
			}
			assert.Equal(t, before, id())
		})

		t.Run("a transaction keeps its slot", func(t *testing.T) {
			_, db := openBlind(t, 1)
			commit, err := sqlWay("", db).begin(h.Context(t), "select 1")
			require.NoError(t, err)
			require.ErrorIs(t, db.PingContext(h.Within(t, 200*time.Millisecond)), pool.ErrBusy)
			require.NoError(t, commit())
		})

		t.Run("an idle connection is used again, and checked first", func(t *testing.T) {
			svc, db := openBlind(t, 0)
			ways := []way{sqlWay("", db)}
			for range 3 {
				r.writeTo(t, ways, r.Nodes[0])
				h.Eventually(t, "its slot is free", func() bool { return svc.Alias("Slow").InUse == 0 })
			}
			assert.EqualValues(t, 1, svc.Host(r.Nodes[0].Addr).Dials)
			require.NoError(t, r.Nodes[0].KillConnections(h.Context(t)))
			r.writeTo(t, ways, r.Nodes[0])
		})

		t.Run("the registry closes before the *sql.DB", func(t *testing.T) {
			svc, db := openBlind(t, 0)
			require.NoError(t, db.PingContext(h.Context(t)))
			require.NoError(t, svc.Close(h.Context(t)))
			require.ErrorIs(t, db.PingContext(h.Context(t)), pool.ErrClosed)
		})
	})
}
