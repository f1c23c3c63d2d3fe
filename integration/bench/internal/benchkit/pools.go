package benchkit

import (
	"context"
	"database/sql"
	"errors"
	"log/slog"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/pool"
)

// Pool is an open connection pool of any make.
type Pool struct {
	Exec  func(ctx context.Context, query string, args ...any) error
	Close func(context.Context) error
}

// Standfast describes a registry with one alias. All other settings are the defaults.
type Standfast struct {
	URL         string
	MaxConns    int
	FailFast    bool
	ExactlyOnce bool
	// Native selects the pgx view.
	Native bool
}

// Open opens the registry, with its log turned off.
func (s Standfast) Open(ctx context.Context) (Pool, error) {
	reg, err := pool.Open(alias.Config{
		Pools:   map[string]alias.Pool{"main": {URL: s.URL, MaxConns: s.MaxConns}},
		Aliases: map[string]alias.Alias{"Calls": {Pool: "main", FailFast: s.FailFast, ExactlyOnce: s.ExactlyOnce}},
	}, pool.WithLogger(slog.New(slog.DiscardHandler)))
	if err != nil {
		return Pool{}, err
	}
	db, err := reg.Get("Calls")
	if err != nil {
		return Pool{}, errors.Join(err, reg.Close(ctx))
	}
	if !s.Native {
		return Pool{dropResult(db.ExecContext), reg.Close}, nil
	}
	view, err := db.Pgx()
	if err != nil {
		return Pool{}, errors.Join(err, reg.Close(ctx))
	}
	return Pool{dropResult(view.Exec), reg.Close}, nil
}

// OpenPgxpool opens a pgxpool with default settings but its size.
func OpenPgxpool(ctx context.Context, url string, maxConns int32) (Pool, error) {
	cfg, err := pgxpool.ParseConfig(url)
	if err != nil {
		return Pool{}, err
	}
	cfg.MaxConns = maxConns
	p, err := pgxpool.NewWithConfig(ctx, cfg)
	if err != nil {
		return Pool{}, err
	}
	return Pool{dropResult(p.Exec), func(context.Context) error { p.Close(); return nil }}, nil
}

// OpenSQL opens database/sql on a bare driver, with all its connections kept open.
func OpenSQL(driver, dsn string, maxConns int) (Pool, error) {
	db, err := sql.Open(driver, dsn)
	if err != nil {
		return Pool{}, err
	}
	db.SetMaxOpenConns(maxConns)
	db.SetMaxIdleConns(maxConns)
	return Pool{dropResult(db.ExecContext), func(context.Context) error { return db.Close() }}, nil
}

func dropResult[R any](exec func(context.Context, string, ...any) (R, error)) func(context.Context, string, ...any) error {
	return func(ctx context.Context, query string, args ...any) error {
		_, err := exec(ctx, query, args...)
		return err
	}
}
