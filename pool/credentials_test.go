package pool

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/dsn"
)

const dialled = "the connect got as far as the dial"

func onePool(p alias.Pool) alias.Config {
	return alias.Config{Pools: map[string]alias.Pool{"main": p}, Aliases: map[string]alias.Alias{"A": {Pool: "main"}}}
}

// connectError returns why p cannot connect. Its dialer opens nothing, and fails with dialled.
func connectError(t *testing.T, p alias.Pool, opts ...Option) error {
	reg, err := Open(onePool(p), append(opts, WithLogger(slog.New(slog.DiscardHandler)),
		WithDialer(func(context.Context, string, string) (net.Conn, error) { return nil, errors.New(dialled) }))...)
	require.NoError(t, err)
	defer func() { assert.NoError(t, reg.Close(context.Background())) }()
	return reg.Test(t.Context(), "A")
}

func TestATokenNeedsVerifiedTLS(t *testing.T) {
	const pg, my, refused = "postgres://app@db.test/shop?", "mysql://app@db.test/shop?", "set sslmode=verify-full"
	onPgx := func(change func(*pgx.ConnConfig)) Option {
		return WithPgxConfig(func(_ string, cfg *pgx.ConnConfig) error { change(cfg); return nil })
	}
	onMySQL := func(change func(*mysql.Config)) Option {
		return WithMySQLConfig(func(_ string, cfg *mysql.Config) error { change(cfg); return nil })
	}
	require.NoError(t, mysql.RegisterTLSConfig("strict", &tls.Config{}))
	require.NoError(t, mysql.RegisterTLSConfig("lax", &tls.Config{InsecureSkipVerify: true}))
	beforeConnect := mysql.BeforeConnect(func(context.Context, *mysql.Config) error { return nil })

	for i, c := range []struct {
		url, want string
		hook      Option
		monitors  map[string]string
	}{
		{url: pg + "sslmode=verify-full", want: dialled},
		{url: pg, want: refused},
		{url: pg + "sslmode=disable", want: refused},
		{url: pg + "sslmode=allow", want: refused},
		{url: pg + "sslmode=require", want: refused},
		{url: pg + "sslmode=verify-ca", want: refused},
		{url: pg + "sslmode=verify-full", want: refused, monitors: map[string]string{"sslmode": "prefer"}},
		{url: pg, want: dialled, hook: onPgx(func(c *pgx.ConnConfig) { c.TLSConfig = &tls.Config{} })},
		{url: pg, want: refused, hook: onPgx(func(c *pgx.ConnConfig) { c.TLSConfig.InsecureSkipVerify = false })},
		{url: pg + "sslmode=verify-full", want: refused, hook: onPgx(func(c *pgx.ConnConfig) { c.TLSConfig = nil })},
		{url: pg + "sslmode=verify-full", want: refused, hook: onPgx(func(c *pgx.ConnConfig) {
			c.Fallbacks = []*pgconn.FallbackConfig{{Host: c.Host, Port: c.Port}}
		})},

		{url: my + "sslmode=verify-full", want: dialled},
		{url: my + "tls=true", want: dialled},
		{url: my + "tls=strict", want: dialled},
		{url: my, want: refused},
		{url: my + "tls=lax", want: refused},
		{url: my + "tls=skip-verify", want: refused},
		{url: my + "tls=preferred", want: refused},
		{url: my + "sslmode=require", want: refused},
		{url: my + "sslmode=verify-ca", want: refused},
		{url: my + "tls=true&allowFallbackToPlaintext=true", want: refused},
		{url: my + "tls=true", want: refused, monitors: map[string]string{"tls": "false"}},
		{url: my, want: dialled, hook: onMySQL(func(c *mysql.Config) { c.TLS = &tls.Config{} })},
		{url: my + "tls=true", want: refused, hook: onMySQL(func(c *mysql.Config) { c.TLSConfig = "preferred" })},
		{url: my + "sslmode=verify-full", want: refused, hook: onMySQL(func(c *mysql.Config) { c.TLS = nil })},
		{url: my + "tls=true", want: "BeforeConnect", hook: onMySQL(func(c *mysql.Config) { assert.NoError(t, c.Apply(beforeConnect)) })},
	} {
		opts := []Option{WithCredentials(func(context.Context, Login) (Credentials, error) {
			return Credentials{Password: "token", Token: true}, nil
		})}
		if c.hook != nil {
			opts = append(opts, c.hook)
		}
		p := alias.Pool{URL: c.url}
		p.Monitoring.Options = c.monitors
		assert.ErrorContains(t, connectError(t, p, opts...), c.want, "case %d, %s", i, c.url)
	}
}

func TestWhoseCredentialsAreAsked(t *testing.T) {
	say := func(who string) func(context.Context, Login) (Credentials, error) {
		return func(_ context.Context, l Login) (Credentials, error) {
			return Credentials{}, fmt.Errorf("%s asked for %s", who, l.User)
		}
	}
	all, own := WithCredentials(say("all")), WithPoolCredentials("main", say("own"))
	p := alias.Pool{URL: "postgres://app@db.test/shop"}
	assert.ErrorContains(t, connectError(t, p, all), "all asked for app")
	assert.ErrorContains(t, connectError(t, p, own, all), "own asked for app")

	p.Monitoring.Options = map[string]string{"user": "watcher"}
	assert.ErrorContains(t, connectError(t, p, all), dialled)
	assert.ErrorContains(t, connectError(t, p, own), "own asked for watcher")
	assert.ErrorContains(t, connectError(t, p,
		WithPoolCredentials("main", func(context.Context, Login) (Credentials, error) { return Credentials{User: "app", Password: "x"}, nil }),
		WithPgxConfig(func(_ string, cfg *pgx.ConnConfig) error { return fmt.Errorf("as %s with %q", cfg.User, cfg.Password) })),
		`as watcher with ""`)
	p.Monitoring.Options["password"] = "its own"
	assert.ErrorContains(t, connectError(t, p, own), dialled)

	_, err := Open(onePool(p), WithPoolCredentials("mian", say("own")))
	assert.ErrorContains(t, err, `the pool "mian", but the pools are [main]`)
}

func TestAnIgnoredAnswerIsNotReportedAsRefused(t *testing.T) {
	next := new(poolSpec).monitorLogins(func(_ context.Context, l Login) (Credentials, error) {
		assert.Zero(t, l.Refused)
		return Credentials{User: "app", Password: "x"}, nil
	}, "watcher")(dsn.Addr{})
	for range 2 {
		c, err := next(t.Context())
		require.NoError(t, err)
		assert.Zero(t, c)
	}
}

func TestSlowCredentialsAreNotASilentHost(t *testing.T) {
	for delay, want := range map[time.Duration]string{2 * time.Second: dialled, time.Minute: "the credentials came too late"} {
		synctest.Test(t, func(t *testing.T) {
			p := alias.Pool{URL: "postgres://app@db.test/shop?sslmode=disable", ConnectTimeout: time.Second}
			err := connectError(t, p, WithCredentials(func(ctx context.Context, _ Login) (Credentials, error) {
				select {
				case <-time.After(delay):
				case <-ctx.Done():
				}
				return Credentials{Password: "the last one"}, nil
			}))
			assert.ErrorContains(t, err, want)
		})
	}
}

func TestALoginHidesTheRefusedPassword(t *testing.T) {
	l := Login{Refused: Credentials{User: "app", Password: "hunter2"}}
	assert.NotContains(t, fmt.Sprintf("%v %+v %#v", l, l, &l), "hunter2")
}
