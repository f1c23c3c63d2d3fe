package libpq

import (
	"context"
	"database/sql"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func TestTLSIsRequiredUnlessItIsTurnedOff(t *testing.T) {
	secure, stranger := postgres.Start(t, testdb.Options{TLS: true}), postgres.Start(t, testdb.Options{TLS: true})
	admitLibpq(t, secure)
	noMode := func(n *testdb.Node) string { return strings.Replace(at(n.Addr), "sslmode=disable", "", 1) }
	for driver, options := range map[string]string{plainDriver: "", ourDriver: " fail_fast=true"} {
		ping := func(name string) error { return open(t, driver, name+options).PingContext(h.Context(t)) }
		require.Error(t, ping(noMode(server(t))), driver)
		assert.True(t, ask[bool](t, open(t, driver, noMode(secure.Nodes[0])), "select ssl from pg_stat_ssl where pid = pg_backend_pid()"))
		require.ErrorContains(t, ping(noMode(secure.Nodes[0])+"sslrootcert="+stranger.CAFile), "certificate", driver)

		db := open(t, driver, noMode(secure.Nodes[0])+"sslmode=verify-full sslrootcert="+secure.CAFile)
		name, tx := table(t, db, "id int, a text"), begin(t, db)
		stmt := prepare(t, tx, copyInto(name))
		require.NoError(t, addRows(h.Context(t), stmt, 1, 100))
		require.NoError(t, stmt.Close())
		assert.Equal(t, 100, count(t, tx, name))
	}
}

func TestAnEmptyStringMeansTheEnvironment(t *testing.T) {
	addr := server(t).Addr
	for name, value := range map[string]string{
		"PGHOST": addr.Host, "PGPORT": strconv.Itoa(addr.Port), "PGUSER": testdb.User, "PGPASSWORD": testdb.Password,
		"PGDATABASE": testdb.Database, "PGSSLMODE": "disable", "PGOPTIONS": "-c work_mem=7MB",
	} {
		t.Setenv(name, value)
	}
	const query = "select current_setting('work_mem') || current_setting('application_name')"
	for _, driver := range []string{plainDriver, ourDriver} {
		assert.Equal(t, "7MB", ask[string](t, open(t, driver, ""), "show work_mem"))
		assert.Equal(t, "7MBshop", ask[string](t, open(t, driver, "fallback_application_name=shop"), query))
	}
}

// openAlias opens the one alias of a new registry by its name.
func openAlias(t *testing.T, url string, opts ...pool.Option) *sql.DB {
	t.Helper()
	cfg, err := alias.FromURL(url)
	require.NoError(t, err)
	pool.SetDefault(postgres.Open(t, cfg, opts...).Registry)
	t.Cleanup(func() { pool.SetDefault(nil) })
	return open(t, ourDriver, "alias:default")
}

type countingTracer struct{ started, ended atomic.Int64 }

func (c *countingTracer) TraceQueryStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceQueryStartData) context.Context {
	c.started.Add(1)
	return ctx
}

func (c *countingTracer) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {
	c.ended.Add(1)
}

func TestAnAlias(t *testing.T) {
	var tracer countingTracer
	db := openAlias(t, at(server(t).Addr), pool.WithPgxConfig(func(_ string, cfg *pgx.ConnConfig) error {
		cfg.Tracer = &tracer
		return nil
	}))
	require.NoError(t, db.PingContext(h.Context(t)))
	before := tracer.started.Load()
	assert.Equal(t, []byte("3 days"), ask[any](t, db, "select ($1 || ' days')::interval", 3))
	_, err := db.ExecContext(h.Context(t), "select 1/0")
	assert.Equal(t, "22012", code(t, err))
	assert.Equal(t, []int64{before + 2, before + 2}, []int64{tracer.started.Load(), tracer.ended.Load()})
}

func TestAnAliasThatDoesNotSuitIsAClearError(t *testing.T) {
	err := openAlias(t, at(server(t).Addr)+"datestyle=German").QueryRowContext(h.Context(t), "select now()").Scan(new(any))
	require.ErrorContains(t, err, "datestyle=ISO")
	err = openAlias(t, "app@unix("+t.TempDir()+"/none)/shop").PingContext(h.Context(t))
	require.ErrorContains(t, err, "is for PostgreSQL")
}

func TestMaxConnsCountsAHeldConn(t *testing.T) {
	_, db := pair(t, "max_conns=1 acquire_timeout=300ms")
	conn, err := db.Conn(h.Context(t))
	require.NoError(t, err)
	defer conn.Close()
	h.Eventually(t, "it has connected", func() bool { return conn.PingContext(h.Context(t)) == nil })
	err = db.PingContext(h.Context(t))
	require.ErrorIs(t, err, pool.ErrBusy)
	assert.True(t, pool.SafeToRetry(err))
}
