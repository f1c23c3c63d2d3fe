package main

import (
	"context"
	"database/sql"
	"errors"
	"time"

	_ "github.com/jackc/pgx/v5/stdlib" // the driver under hasql
	"golang.yandex/hasql"
	"golang.yandex/hasql/checkers"

	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/integration/bench/internal/benchkit"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

type engine struct {
	name, title string
	kind        dsn.Engine
	driver      string
	insert      string
	writable    string // a query that any user may run
}

func (e engine) String() string { return e.name }

var engines = []engine{
	{
		name: "postgres", title: "PostgreSQL", kind: dsn.Postgres, driver: "pgx",
		insert:   "INSERT INTO writes (id) VALUES ($1)",
		writable: "SELECT NOT pg_is_in_recovery() AND current_setting('transaction_read_only') = 'off'",
	},
	{
		name: "mariadb", title: "MariaDB", kind: dsn.MySQL, driver: "mysql",
		insert:   "INSERT INTO writes (id) VALUES (?)",
		writable: "SELECT CAST(@@read_only AS CHAR) IN ('0', 'OFF')",
	},
}

type contender struct {
	name, title string
	ours        bool
	// exactlyOnce has a stricter target, and meets only the faults with a promotion.
	exactlyOnce bool
	only        dsn.Engine // empty for both
	// period is the interval of its health checks, if it acts only on those.
	period time.Duration
	// open is told whether calls should fail, not wait, while there is no writer.
	open func(ctx context.Context, e engine, c *testdb.Cluster, failFast bool) (client, error)
}

func (c contender) String() string { return c.name }

// enters reports whether c is measured on that engine under that fault.
func (c contender) enters(e engine, f fault) bool {
	return (c.only == "" || c.only == e.kind) && (f.promotes() || !c.exactlyOnce)
}

var contenders = []contender{
	{name: "standfast", title: "Standfast", ours: true, open: standfast(benchkit.Standfast{})},
	{name: "standfast-pgx", title: "Standfast, pgx view", ours: true, only: dsn.Postgres, open: standfast(benchkit.Standfast{Native: true})},
	{name: "standfast-once", title: "Standfast, exactly_once", ours: true, exactlyOnce: true, open: standfast(benchkit.Standfast{ExactlyOnce: true})},
	{name: "pgxpool", title: "pgxpool", only: dsn.Postgres, open: openPgxpool},
	{name: "hasql", title: "hasql", period: hasql.DefaultUpdateInterval, open: openHasql},
}

// client is an open contender.
type client struct {
	write func(ctx context.Context, id int64) error
	close func(ctx context.Context) error
}

var errNoPrimary = errors.New("hasql knows no primary")

// refusal reports whether a contender turned a call away without trying it.
func refusal(err error) bool {
	return errors.Is(err, failfast.ErrTripped) || errors.Is(err, errNoPrimary)
}

// writer makes a client that inserts through p.
func writer(e engine, p benchkit.Pool) client {
	return client{func(ctx context.Context, id int64) error { return p.Exec(ctx, e.insert, id) }, p.Close}
}

func standfast(settings benchkit.Standfast) func(context.Context, engine, *testdb.Cluster, bool) (client, error) {
	return func(ctx context.Context, e engine, c *testdb.Cluster, failFast bool) (client, error) {
		s := settings
		s.URL, s.MaxConns, s.FailFast = c.URL(), maxConns, failFast
		p, err := s.Open(ctx)
		return writer(e, p), err
	}
}

func openPgxpool(ctx context.Context, e engine, c *testdb.Cluster, _ bool) (client, error) {
	p, err := benchkit.OpenPgxpool(ctx, c.URL()+"?target_session_attrs=read-write", maxConns)
	return writer(e, p), err
}

func openHasql(_ context.Context, e engine, c *testdb.Cluster, failFast bool) (client, error) {
	var nodes []hasql.Node
	for _, n := range c.Nodes {
		db, err := sql.Open(e.driver, n.DriverDSN())
		if err != nil {
			return client{}, err
		}
		db.SetMaxOpenConns(maxConns)
		db.SetMaxIdleConns(maxConns)
		nodes = append(nodes, hasql.NewNode(n.Addr.String(), db))
	}
	// Its own checkers take a read-only primary for a writer, and the one for
	// MySQL needs a privilege. This one does better by it.
	cluster, err := hasql.NewCluster(nodes, func(ctx context.Context, db *sql.DB) (bool, error) {
		return checkers.Check(ctx, db, e.writable)
	})
	if err != nil {
		return client{}, err
	}
	return client{
		write: func(ctx context.Context, id int64) error {
			if failFast && cluster.Primary() == nil {
				return errNoPrimary
			}
			node, err := cluster.WaitForPrimary(ctx)
			if err == nil {
				_, err = node.DB().ExecContext(ctx, e.insert, id)
			}
			return err
		},
		close: func(context.Context) error { return cluster.Close() },
	}, nil
}
