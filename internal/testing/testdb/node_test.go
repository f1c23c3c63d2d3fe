package testdb

import (
	"context"
	"crypto/tls"
	"database/sql"
	"fmt"
	"net/url"
	"slices"
	"sync"
	"syscall"
	"testing"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
)

// openAs opens the plain driver with another address, password or TLS settings.
func (f fixture) openAs(addr dsn.Addr, password string, secure *tls.Config) *sql.DB {
	var db *sql.DB
	if f.Engine == dsn.Postgres {
		cfg, err := pgx.ParseConfig(f.Nodes[0].DriverDSN())
		require.NoError(f.t, err)
		cfg.Host, cfg.Port, cfg.Password, cfg.TLSConfig = addr.Host, uint16(addr.Port), password, secure
		db = stdlib.OpenDB(*cfg)
	} else {
		cfg, err := mysql.ParseDSN(f.Nodes[0].DriverDSN())
		require.NoError(f.t, err)
		cfg.Addr, cfg.Passwd, cfg.TLS = addr.String(), password, secure
		if addr.Unix() {
			cfg.Net, cfg.Addr = "unix", addr.Host
		}
		connector, err := mysql.NewConnector(cfg)
		require.NoError(f.t, err)
		db = sql.OpenDB(connector)
	}
	f.t.Cleanup(func() { _ = db.Close() })
	return db
}

func TestKillStopAndStart(t *testing.T) {
	onBothEngines(t, Options{}, func(t *testing.T, f fixture) {
		n := f.Nodes[0]
		require.ErrorContains(t, n.Start(f.ctx), "already running")
		require.ErrorContains(t, n.Promote(f.ctx), "not a standby")
		require.NoError(t, f.insert(n, 1))
		n.Kill()
		require.ErrorIs(t, f.insert(n, 9), syscall.ECONNREFUSED)
		require.ErrorContains(t, n.SetReadOnly(f.ctx, true), "is down")
		require.NoError(t, n.Start(f.ctx))
		require.NoError(t, f.insert(n, 2))

		session := f.session(n)
		require.NoError(t, n.Stop(f.ctx))
		require.Error(t, session.PingContext(f.ctx))
		require.Regexp(t, "database system is shut down|Shutdown complete", n.Log())
		require.NoError(t, n.Start(f.ctx))
		require.Equal(t, []int64{1, 2}, f.numbers(n))
		require.NoError(t, n.Admin().PingContext(f.ctx))

		require.NoError(t, f.Close())
		require.NoDirExists(t, f.box.Dir)
		require.Error(t, n.Start(f.ctx))
	})
}

func TestFreezeCatchesNewSessions(t *testing.T) {
	onBothEngines(t, Options{}, func(t *testing.T, f fixture) {
		n := f.Nodes[0]
		session := f.session(n)
		ctx, stop := context.WithCancel(f.ctx)
		var storm sync.WaitGroup
		defer storm.Wait()
		defer stop()
		for range 3 {
			storm.Go(func() {
				for ctx.Err() == nil {
					_ = n.Admin().PingContext(ctx)
				}
			})
		}
		for range 10 {
			require.NoError(t, n.Freeze())
			pids, err := descendants(n.state().daemon.supervisor)
			require.NoError(t, err)
			require.NotEmpty(t, pids)
			require.Empty(t, slices.DeleteFunc(pids, halted))
			require.NoError(t, n.Thaw())
			require.NoError(t, session.PingContext(f.ctx))
		}
		stop()

		require.NoError(t, n.Freeze())
		done := make(chan error, 1)
		go func() { done <- session.PingContext(f.ctx) }()
		require.Never(t, func() bool { return len(done) > 0 }, moment, tick)
		require.NoError(t, n.Thaw())
		require.NoError(t, <-done)
	})
}

func TestSetReadOnly(t *testing.T) {
	onBothEngines(t, Options{}, func(t *testing.T, f fixture) {
		n := f.Nodes[0]
		session := f.session(n)
		for i := range 5 {
			require.NoError(t, n.SetReadOnly(f.ctx, true))
			_, err := session.ExecContext(f.ctx, insertion(i))
			requireReadOnly(t, err)
			require.NoError(t, n.SetReadOnly(f.ctx, false))
			_, err = session.ExecContext(f.ctx, insertion(i))
			require.NoError(t, err)
		}
		require.NoError(t, n.SetReadOnly(f.ctx, true))
		n.Kill()
		require.NoError(t, n.Start(f.ctx))
		requireReadOnly(t, f.insert(n, 9))
		require.NoError(t, execAll(f.ctx, n.Admin(), insertion(9)))
	})
}

func TestUser(t *testing.T) {
	onBothEngines(t, Options{}, func(t *testing.T, f fixture) {
		n := f.Nodes[0]
		connections := func(want int) {
			require.Eventually(t, func() bool { got, err := n.Connections(f.ctx); return err == nil && got == want }, patience, tick)
		}
		requireCode(t, f.exec(n, "CREATE USER other"), "42501", "1227")
		require.NoError(t, execAll(f.ctx, n.Admin(), "CREATE TABLE theirs (n int)"))
		require.NoError(t, f.exec(n, "INSERT INTO theirs VALUES (1)"))

		first, second := f.session(n), f.session(n)
		connections(2)
		require.NoError(t, n.LimitConnections(f.ctx, 2))
		requireCode(t, f.insert(n, 1), "53300", "1226", "1203")
		require.NoError(t, first.PingContext(f.ctx))

		require.NoError(t, n.KillConnections(f.ctx))
		connections(0)
		require.Error(t, second.PingContext(f.ctx))
		require.NoError(t, f.insert(n, 1))
		require.NoError(t, n.LimitConnections(f.ctx, 0))
		requireCode(t, f.insert(n, 2), "53300", "1226", "1203")
		require.NoError(t, n.LimitConnections(f.ctx, -1))
		require.NoError(t, f.insert(n, 2))

		const password = `it's a \ new "one"`
		require.NoError(t, n.SetPassword(f.ctx, password))
		requireCode(t, f.insert(n, 3), "28P01", "1045")
		require.NoError(t, f.openAs(n.Addr, password, nil).PingContext(f.ctx))
		require.NoError(t, f.openAs(dsn.Addr{Host: n.SocketPath(), Port: n.Addr.Port}, password, nil).PingContext(f.ctx))
	})
}

func TestOptions(t *testing.T) {
	opts := Options{Nodes: 2, TLS: true, SamePort: true, Durable: true, Settings: map[string]string{"max_connections": "37"}}
	onBothEngines(t, opts, func(t *testing.T, f fixture) {
		a, b := f.Nodes[0], f.Nodes[1]
		require.Equal(t, dsn.Addr{Host: "127.0.0.2", Port: a.Addr.Port}, b.Addr)
		require.Equal(t,
			fmt.Sprintf("%s://%s@%s,%s/shop?sslmode=verify-full&sslrootcert=%s",
				f.Engine, url.UserPassword(User, Password), a.Addr, b.Addr, url.QueryEscape(f.CAFile)),
			f.URL())
		require.NoError(t, holds(f.ctx, b.Admin(), map[dsn.Engine]string{
			dsn.Postgres: "SELECT current_setting('max_connections') = '37' AND current_setting('fsync') = 'on'",
			dsn.MySQL:    "SELECT @@max_connections = 37 AND @@innodb_flush_log_at_trx_commit = 1 AND @@sync_binlog = 1",
		}[f.Engine]))

		verify := func(name string) error {
			return f.openAs(b.Addr, Password, &tls.Config{RootCAs: f.roots, ServerName: name}).PingContext(f.ctx)
		}
		require.NoError(t, verify(b.TLSName))
		require.NoError(t, verify(b.Addr.Host))
		require.ErrorContains(t, verify(a.TLSName), "certificate is valid for")
		require.ErrorContains(t, verify(a.Addr.Host), "certificate is valid for")
	})
}

func TestPostgresClustersHaveTheirOwnIdentity(t *testing.T) {
	t.Parallel()
	identity := func() (id int64) {
		f := start(t, dsn.Postgres, Options{})
		require.NoError(t, f.Nodes[0].Admin().QueryRowContext(f.ctx, "SELECT system_identifier FROM pg_control_system()").Scan(&id))
		return id
	}
	require.NotEqual(t, identity(), identity())
}

func TestStartNamesWhatIsWrong(t *testing.T) {
	SkipIfShort(t)
	t.Parallel()
	for _, engine := range engines {
		_, err := Start(t.Context(), engine, Options{Settings: map[string]string{"no_such_setting": "1"}})
		require.Error(t, err)
		require.Regexp(t, "no.such.setting", err.Error())
	}
	_, err := Start(t.Context(), dsn.Postgres, Options{Sync: true})
	require.ErrorContains(t, err, "at least 2 nodes")
	_, err = Start(t.Context(), "oracle", Options{})
	require.ErrorContains(t, err, `unknown engine "oracle"`)
	_, err = FindProgram("no-such-server", "its-package")
	require.ErrorContains(t, err, "apt-get install its-package")
}
