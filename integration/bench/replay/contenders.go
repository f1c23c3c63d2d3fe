package main

import (
	"context"
	"database/sql"
	"errors"
	"log/slog"
	"strings"
	"time"

	_ "github.com/jackc/pgx/v5/stdlib" // the plain driver
	gormmysql "gorm.io/driver/mysql"
	gormpostgres "gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"
	"gorm.io/gorm/schema"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

const maxConns = 10 // the default max_conns, given to the plain driver too

type engine struct {
	name, title string
	kind        dsn.Engine
	driver      string
}

func (e engine) String() string { return e.name }

// allEngines has MySQL in place of MariaDB if STANDFAST_TEST_MYSQL_BIN names a folder with that.
func allEngines() []engine {
	second := engine{"mariadb", "MariaDB", dsn.MySQL, "mysql"}
	if testdb.MySQLVersion().Oracle {
		second.name, second.title = "mysql", "MySQL"
	}
	return []engine{{"postgres", "PostgreSQL", dsn.Postgres, "pgx"}, second}
}

type contender struct {
	// name is also the start of its tables' names.
	name, title string
	// settings is nil for the plain driver.
	settings *alias.Alias
}

func (c contender) ours() bool { return c.settings != nil }

// The indexes of the contenders.
const (
	plainDriver = iota
	withOnce
	withReplay
)

var contenders = []contender{
	plainDriver: {"plain", "plain driver", nil},
	withOnce:    {"once", "`exactly_once`", &alias.Alias{Pool: "main", ExactlyOnce: true}},
	withReplay:  {"replay", "`transaction_replay`", &alias.Alias{Pool: "main", TransactionReplay: true}},
}

// orm puts GORM on db, with its default settings and the contender's tables.
func (c contender) orm(e engine, db *sql.DB) (*gorm.DB, error) {
	dialector := gormpostgres.New(gormpostgres.Config{Conn: db})
	if e.kind == dsn.MySQL {
		dialector = gormmysql.New(gormmysql.Config{Conn: db})
	}
	return gorm.Open(dialector, &gorm.Config{Logger: logger.Discard, NamingStrategy: schema.NamingStrategy{TablePrefix: c.name + "_"}})
}

// client is an open contender, with a record of its calls.
type client struct {
	contender contender
	engine    engine
	db        *sql.DB
	orm       *gorm.DB
	registry  *pool.Registry // nil for the plain driver
	record    record
}

// open creates the contender's tables and connects it to addrs. The plain driver takes only one.
func (c contender) open(ctx context.Context, e engine, cluster *testdb.Cluster, addrs ...dsn.Addr) (*client, error) {
	primary := cluster.Nodes[0]
	admin, err := c.orm(e, primary.Admin())
	if err != nil {
		return nil, err
	}
	if err := admin.WithContext(ctx).AutoMigrate(&Order{}, &Item{}); err != nil {
		return nil, err
	}
	cl := &client{contender: c, engine: e}
	if c.ours() {
		err = cl.openStandfast(cluster.URLFor(addrs...))
	} else {
		err = cl.openPlain(strings.Replace(primary.DriverDSN(), primary.Addr.String(), addrs[0].String(), 1))
	}
	if err != nil {
		return nil, err
	}
	if cl.orm, err = c.orm(e, cl.db); err != nil {
		return nil, errors.Join(err, cl.close())
	}
	return cl, nil
}

func (cl *client) openStandfast(url string) (err error) {
	cl.registry, err = pool.Open(alias.Config{
		Pools:   map[string]alias.Pool{"main": {URL: url, CommitTable: cl.contender.name + "_commits"}},
		Aliases: map[string]alias.Alias{"Orders": *cl.contender.settings},
	}, pool.WithLogger(slog.New(slog.DiscardHandler)))
	if err != nil {
		return err
	}
	db, err := cl.registry.Get("Orders")
	if err != nil {
		return errors.Join(err, cl.close())
	}
	cl.db = db.DB
	return nil
}

func (cl *client) openPlain(source string) (err error) {
	if cl.db, err = sql.Open(cl.engine.driver, source); err != nil {
		return err
	}
	cl.db.SetMaxOpenConns(maxConns)
	cl.db.SetMaxIdleConns(maxConns)
	return nil
}

func (cl *client) close() error {
	if cl.registry == nil {
		return cl.db.Close()
	}
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	return cl.registry.Close(ctx)
}

// result is what became of one contender's calls in a trial.
type result struct {
	contender contender
	// faults counts the failovers, or the cuts on the callers' connections.
	faults int
	// otherCuts counts the cuts in logins and on the pool's own connections.
	otherCuts int
	calls     int
	// failures counts the failed calls by the text of their error.
	failures map[string]int
	findings findings
	stats    pool.AliasStats
}

func (r result) failed() (n int) {
	for _, count := range r.failures {
		n += count
	}
	return n
}

// result reads the contender's tables on the primary. Its calls must have ended.
func (cl *client) result(ctx context.Context, primary *testdb.Node, faults int) (result, error) {
	admin, err := cl.contender.orm(cl.engine, primary.Admin())
	if err != nil {
		return result{}, err
	}
	var orders []Order
	var items []Item
	admin = admin.WithContext(ctx)
	if err := errors.Join(admin.Select("id", "name").Find(&orders).Error, admin.Find(&items).Error); err != nil {
		return result{}, err
	}
	r := result{
		contender: cl.contender, faults: faults, calls: len(cl.record.calls),
		failures: cl.record.failures, findings: verify(cl.record.calls, orders, items),
	}
	if cl.registry != nil {
		r.stats = cl.registry.Stats().Aliases[0]
	}
	return r, nil
}
