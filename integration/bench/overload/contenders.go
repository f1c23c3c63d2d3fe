package main

import (
	"context"

	_ "github.com/jackc/pgx/v5/stdlib" // the driver under database/sql

	"github.com/standfast-db/standfast/integration/bench/internal/benchkit"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

type engine struct {
	name, title string
	kind        dsn.Engine
	driver      string
	sleep       string // takes the seconds
	update      string // takes the row's id
	running     string // counts the updates that the server is working on
}

func (e engine) String() string { return e.name }

var engines = []engine{
	{
		name: "postgres", title: "PostgreSQL", kind: dsn.Postgres, driver: "pgx",
		sleep:   "SELECT pg_sleep($1)",
		update:  "UPDATE counter SET n = n + 1 WHERE id = $1",
		running: "SELECT count(*) FROM pg_stat_activity WHERE state = 'active' AND query LIKE 'UPDATE counter%' AND usename = '" + testdb.User + "'",
	},
	{
		name: "mariadb", title: "MariaDB", kind: dsn.MySQL, driver: "mysql",
		sleep:   "SELECT SLEEP(?)",
		update:  "UPDATE counter SET n = n + 1 WHERE id = ?",
		running: "SELECT count(*) FROM information_schema.processlist WHERE info LIKE 'UPDATE counter%' AND user = '" + testdb.User + "'",
	},
}

// target is a server, in the form that each kind of contender wants.
type target struct{ url, driver, driverDSN string }

type contender struct {
	name, title string
	ours        bool
	only        dsn.Engine // empty for both
	open        func(context.Context, target) (benchkit.Pool, error)
}

func (c contender) String() string { return c.name }

var plainSQL = contender{name: "sql", title: "database/sql", open: openSQL}

var contenders = []contender{
	{name: "standfast", title: "Standfast", ours: true, open: standfast(false)},
	{name: "standfast-pgx", title: "Standfast, pgx view", ours: true, only: dsn.Postgres, open: standfast(true)},
	plainSQL,
	{name: "pgxpool", title: "pgxpool", only: dsn.Postgres, open: openPgxpool},
}

func standfast(native bool) func(context.Context, target) (benchkit.Pool, error) {
	return func(ctx context.Context, t target) (benchkit.Pool, error) {
		return benchkit.Standfast{URL: t.url, MaxConns: maxConns, Native: native}.Open(ctx)
	}
}

func openSQL(_ context.Context, t target) (benchkit.Pool, error) {
	return benchkit.OpenSQL(t.driver, t.driverDSN, maxConns)
}

func openPgxpool(ctx context.Context, t target) (benchkit.Pool, error) {
	return benchkit.OpenPgxpool(ctx, t.driverDSN, maxConns)
}
