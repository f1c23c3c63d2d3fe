package main

import (
	"context"
	"database/sql"
	"fmt"
	"log/slog"
	"strings"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/session/commits"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// view is the API through which calls are made.
type view string

const (
	anyView view = "" // the group chooses
	sqlView view = "sql"
	pgxView view = "pgx"
)

// server is a primary and any replicas, with fsync on, and what has been opened on it.
type server struct {
	*testdb.Cluster
	name, driver, pointRead string
	view                    view
	cleanups                []func()
}

func start(ctx context.Context, engine dsn.Engine, nodes int, v view) (*server, error) {
	c, err := testdb.Start(ctx, engine, testdb.Options{Nodes: nodes, Durable: true})
	if err != nil {
		return nil, err
	}
	s := &server{Cluster: c, view: v, name: "PostgreSQL", driver: "pgx", pointRead: "select name from things where id = $1"}
	fill := fmt.Sprintf("insert into things select n, 'thing ' || n from generate_series(1, %d) n", rows)
	if engine == dsn.MySQL {
		s.name, s.driver, s.pointRead = "MariaDB", "mysql", "select name from things where id = ?"
		fill = fmt.Sprintf("insert into things select seq, concat('thing ', seq) from seq_1_to_%d", rows)
	}
	for _, statement := range []string{"create table things (id int primary key, name varchar(40))", fill} {
		if _, err := c.Nodes[0].Admin().ExecContext(ctx, statement); err != nil {
			s.close()
			return nil, err
		}
	}
	return s, nil
}

func (s *server) onClose(cleanup func()) { s.cleanups = append([]func(){cleanup}, s.cleanups...) }

func (s *server) close() {
	for _, cleanup := range s.cleanups {
		cleanup()
	}
	s.Close()
}

// open returns a registry with default settings, and fail-fast aliases A0, A1 and so on.
func (s *server) open(aliases int) (*pool.Registry, *pool.DB, error) {
	all := map[string]alias.Alias{"Patient": {Pool: "main"}}
	for i := range aliases {
		all[fmt.Sprint("A", i)] = alias.Alias{Pool: "main", FailFast: true}
	}
	reg, err := s.openRegistry(s.URL(), all)
	if err != nil {
		return nil, nil, err
	}
	db, err := reg.Get("A0")
	return reg, db, err
}

// openRegistry returns a registry with the given aliases, and a pool "main" on url with default settings.
func (s *server) openRegistry(url string, aliases map[string]alias.Alias) (*pool.Registry, error) {
	cfg := alias.Config{Pools: map[string]alias.Pool{"main": {URL: url}}, Aliases: aliases}
	reg, err := pool.Open(cfg, pool.WithLogger(slog.New(slog.DiscardHandler)))
	if err != nil {
		return nil, err
	}
	s.onClose(func() { reg.Close(context.Background()) })
	return reg, nil
}

// openAlias opens a on a pool of its own that connects to addr, with default settings.
func (s *server) openAlias(addr dsn.Addr, a alias.Alias) (*pool.DB, error) {
	a.Pool = "main"
	reg, err := s.openRegistry(s.URLFor(addr), map[string]alias.Alias{"Orders": a})
	if err != nil {
		return nil, err
	}
	return reg.Get("Orders")
}

// plain opens database/sql on the bare driver, with all its connections kept open.
func (s *server) plain(addr dsn.Addr) (*sql.DB, error) {
	db, err := sql.Open(s.driver, s.driverDSN(addr))
	if err != nil {
		return nil, err
	}
	s.onClose(func() { db.Close() })
	db.SetMaxOpenConns(conns)
	db.SetMaxIdleConns(conns)
	return db, nil
}

// pgxpool opens a pgxpool with default settings but its size.
func (s *server) pgxpool(ctx context.Context, addr dsn.Addr) (*pgxpool.Pool, error) {
	cfg, err := pgxpool.ParseConfig(s.driverDSN(addr))
	if err != nil {
		return nil, err
	}
	cfg.MaxConns = conns
	p, err := pgxpool.NewWithConfig(ctx, cfg)
	if err != nil {
		return nil, err
	}
	s.onClose(p.Close)
	return p, nil
}

// driverDSN leads a bare driver to addr, which is the primary or a relay to it.
func (s *server) driverDSN(addr dsn.Addr) string {
	return strings.Replace(s.Nodes[0].DriverDSN(), s.Nodes[0].Addr.String(), addr.String(), 1)
}

// createOrders creates a table to write to, and the commit table.
func (s *server) createOrders(ctx context.Context) error {
	table, err := commits.New(&dsn.Source{Engine: s.Engine}, commits.DefaultName, nil)
	if err != nil {
		return err
	}
	for _, ddl := range []string{"create table orders (id serial primary key, thing int not null)", table.DDL()} {
		if _, err := s.Nodes[0].Admin().ExecContext(ctx, ddl); err != nil {
			return err
		}
	}
	return nil
}

// viewName names the view and the engine, for a row.
func (s *server) viewName() string {
	if s.view == pgxView {
		return "pgx view"
	}
	return "`*sql.DB`, " + s.name
}

// peerName names what the view is compared with.
func (s *server) peerName() string {
	switch {
	case s.view == pgxView:
		return "pgxpool"
	case s.Engine == dsn.MySQL:
		return "database/sql with the plain driver"
	}
	return "database/sql with pgx"
}
