package audit

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/standfast-db/standfast/internal/audit/auditsql"
	"github.com/standfast-db/standfast/internal/audit/link"
	"github.com/standfast-db/standfast/internal/audit/spool"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/pool"
)

// store is the audit table behind one alias.
type store interface {
	Logger() *slog.Logger
	State() link.State
	Transient(err error) bool
	// insert has the contract of [auditsql.Table.Insert].
	insert(ctx context.Context, entries []*spool.Entry) (rejected map[int]error, err error)
	// insertTx has the contract of [auditsql.Table.InsertTx]. timeout bounds the
	// making of a missing table.
	insertTx(ctx context.Context, tx any, entry *spool.Entry, timeout time.Duration) error
	// ping has the contract of [auditsql.Table.Ping].
	ping(ctx context.Context) error
}

type sqlStore struct {
	link.Alias
	reg   *pool.Registry
	name  string
	table *auditsql.Table

	creating chan struct{} // held by the one call of create that has a connection
}

func openStore(reg *pool.Registry, name, table string) (store, error) {
	db, err := reg.Get(name)
	if err != nil {
		return nil, err
	}
	s := &sqlStore{Alias: db.Driver().(link.Alias), reg: reg, name: name, creating: make(chan struct{}, 1)}
	s.table, err = auditsql.New(s.Engine(), table)
	return s, err
}

func (s *sqlStore) insert(ctx context.Context, entries []*spool.Entry) (map[int]error, error) {
	db, err := s.reg.Get(s.name)
	if err != nil {
		return nil, err
	}
	return s.table.Insert(ctx, db.DB, entries)
}

func (s *sqlStore) insertTx(ctx context.Context, tx any, entry *spool.Entry, timeout time.Duration) error {
	return s.table.InsertTx(ctx, tx, entry, func(ctx context.Context, ddl string) error {
		ctx, cancel := context.WithTimeout(ctx, timeout)
		defer cancel()
		return s.create(ctx, ddl)
	})
}

// create makes the table for a caller who holds a connection.
func (s *sqlStore) create(ctx context.Context, ddl string) error {
	select {
	case s.creating <- struct{}{}:
		defer func() { <-s.creating }()
	case <-ctx.Done():
		return ctx.Err()
	}
	return s.ExecAside(ctx, ddl)
}

func (s *sqlStore) ping(ctx context.Context) error {
	db, err := s.reg.Get(s.name)
	if err != nil {
		return err
	}
	return s.table.Ping(ctx, db.DB)
}

// Schema returns the statement that makes the audit table, for a site whose
// database user may not. The engine is "postgres", "mysql" or "mariadb".
func Schema(engine, table string) (string, error) {
	t, err := auditsql.New(dsn.Engine(engine), table)
	if err != nil {
		return "", fmt.Errorf("audit: %w", err)
	}
	return t.DDL(), nil
}

// writable reports whether the alias has a host and is not tripped.
func writable(s link.State) bool { return s.Available && !s.Tripped }
