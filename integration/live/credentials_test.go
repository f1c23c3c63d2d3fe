package live

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func withoutPassword(url string) string {
	return regexp.MustCompile(`:[^:@/]*@`).ReplaceAllString(url, "@")
}

func TestRotationThenFailover(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		ctx, c := h.Context(t), s.Start(t, testdb.Options{Nodes: 2})
		primary, standby := c.Nodes[0], c.Nodes[1]
		file := filepath.Join(t.TempDir(), "password")
		var secret atomic.Pointer[string]
		store := func(password string) {
			secret.Store(&password)
			require.NoError(t, os.WriteFile(file+".new", []byte(password+"\r\n"), 0o600))
			require.NoError(t, os.Rename(file+".new", file))
		}
		store(testdb.Password)
		url := withoutPassword(c.URL())
		services := []*h.Service{
			s.Open(t, h.Config(alias.Pool{URL: url, PasswordFile: file})),
			s.Open(t, h.Config(alias.Pool{URL: url}), pool.WithCredentials(func(_ context.Context, l pool.Login) (pool.Credentials, error) {
				assert.Equal(t, "main", l.Pool)
				assert.Equal(t, testdb.User, l.User)
				assert.Contains(t, []string{primary.Addr.String(), standby.Addr.String()}, l.Host)
				return pool.Credentials{Password: *secret.Load()}, nil
			})),
		}
		for _, svc := range services {
			require.NoError(t, svc.View("Slow").Ping(ctx))
		}

		rotated := testdb.Password + " the second"
		require.NoError(t, primary.SetPassword(ctx, rotated))
		require.NoError(t, c.WaitReplicated(ctx))
		for _, svc := range services {
			require.NoError(t, svc.View("Fast").Ping(ctx), "open connections go on")
			require.ErrorContains(t, svc.Test(ctx, "Fast"), s.Pick("28P01", "1045"))
		}
		store(rotated)

		require.NoError(t, standby.KillConnections(ctx), "so that the monitors must log in again")
		primary.Kill()
		require.NoError(t, standby.Promote(ctx))
		for i, svc := range services {
			require.NoError(t, svc.View("Slow").Insert(ctx, int64(i)))
		}
		assert.Equal(t, 2, h.Count(t, standby))
	})
}

func TestFailingCredentialsDoNotTrip(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		ctx, c := h.Context(t), s.Start(t, testdb.Options{})
		errSealed := errors.New("the vault is sealed")
		for name, fetch := range map[string]func(context.Context) error{
			"at once": func(context.Context) error { return errSealed },
			"slowly":  func(ctx context.Context) error { <-ctx.Done(); return errSealed },
		} {
			svc := s.Open(t, h.Config(alias.Pool{URL: c.URL(), ConnectTimeout: 200 * time.Millisecond}),
				pool.WithCredentials(func(ctx context.Context, _ pool.Login) (pool.Credentials, error) {
					return pool.Credentials{}, fetch(ctx)
				}))
			err := svc.View("Fast").Ping(ctx)
			require.ErrorIs(t, err, errSealed, name)
			assert.NotErrorIs(t, err, failover.ErrFailed, name)
			assert.False(t, svc.DB("Fast").Tripped(), name)
		}
	})
}

type tracer struct{ queries atomic.Int64 }

func (tr *tracer) TraceQueryStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceQueryStartData) context.Context {
	tr.queries.Add(1)
	return ctx
}

func (*tracer) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {}

func TestDriverConfig(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		ctx, c := h.Context(t), s.Start(t, testdb.Options{TLS: true, Nodes: 2})
		pem, err := os.ReadFile(c.CAFile)
		require.NoError(t, err)
		trusted := x509.NewCertPool()
		require.True(t, trusted.AppendCertsFromPEM(pem))
		url, _, _ := strings.Cut(c.URL(), "?")
		var tr tracer
		open := func(config *tls.Config) *h.Service {
			return s.Open(t, h.Config(alias.Pool{URL: url}),
				pool.WithPgxConfig(func(_ string, cfg *pgx.ConnConfig) error { cfg.TLSConfig, cfg.Tracer = config, &tr; return nil }),
				pool.WithMySQLConfig(func(_ string, cfg *mysql.Config) error { cfg.TLS = config; return nil }))
		}

		svc := open(&tls.Config{RootCAs: trusted})
		require.NoError(t, svc.View("Fast").Insert(ctx, 1))
		svc.AwaitHost(c.Nodes[1].Addr, pool.HostReader) // one config serves both names
		assert.EqualValues(t, len(s.Pick("x", "")), tr.queries.Load(), "pgx traces the caller's query and no probe")

		err = open(&tls.Config{RootCAs: x509.NewCertPool()}).View("Fast").Ping(ctx)
		assert.ErrorContains(t, err, "certificate", "there is no falling back to plain text")
	})
}

func TestHoldWarning(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		ctx, c := h.Context(t), s.Start(t, testdb.Options{})
		svc := s.Open(t, h.Config(alias.Pool{URL: c.URL()}), pool.WithHoldWarning(50*time.Millisecond))
		tx, err := svc.View("Slow").Begin(ctx)
		require.NoError(t, err)
		h.Eventually(t, "it warns", func() bool { return len(svc.Events(pool.EventHeldTooLong)) > 0 })
		require.NoError(t, tx.Sleep(ctx, 0.2))
		require.NoError(t, tx.Rollback())
		events := svc.Events(pool.EventHeldTooLong)
		require.Len(t, events, 1)
		assert.Equal(t, "Slow", events[0].Alias)
		assert.Contains(t, events[0].Message, "credentials_test.go")
		assert.NotContains(t, events[0].Message, "database/sql")
	})
}

func TestPastedConnectionStrings(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		ctx, c := h.Context(t), s.Start(t, testdb.Options{})
		node := c.Nodes[0]
		_, port, _ := strings.Cut(node.Addr.String(), ":")
		for _, text := range []string{
			node.DriverDSN(),
			// An IPv6 literal that leads to loopback even on a machine without IPv6.
			strings.Replace(c.URL(), "@"+node.Addr.Host+":", "@[::ffff:"+node.Addr.Host+"]:", 1),
			"jdbc:" + s.Pick("postgresql", "mariadb") + c.URL()[strings.Index(c.URL(), "://"):],
			s.Pick(
				"host="+node.SocketPath()+" port="+port+" user=app dbname=shop password='"+testdb.Password+"'",
				"app:"+testdb.Password+"@unix("+node.SocketPath()+")/shop"),
		} {
			assert.NoError(t, s.Open(t, h.Config(alias.Pool{URL: text})).View("Fast").Ping(ctx))
		}
	})
}
