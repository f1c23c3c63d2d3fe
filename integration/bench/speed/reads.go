package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/pool"
)

func anyRow() int { return 1 + rand.N(rows) }

func (s *server) read(db *sql.DB) func(context.Context) error {
	return func(ctx context.Context) error {
		return db.QueryRowContext(ctx, s.pointRead, anyRow()).Scan(new(string))
	}
}

const shortTxTarget = 0.95

// shortTx reads one row in a transaction. A write would hide the pool's cost behind the disk's.
func (s *server) shortTx(db *sql.DB) func(context.Context) error {
	return func(ctx context.Context) error {
		tx, err := db.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		return errors.Join(tx.QueryRowContext(ctx, s.pointRead, anyRow()).Scan(new(string)), tx.Commit())
	}
}

// plain opens database/sql on the bare driver, with all its connections kept open.
func (s *server) plain() (*sql.DB, error) {
	db, err := sql.Open(s.driver, s.Nodes[0].DriverDSN())
	if err != nil {
		return nil, err
	}
	s.onClose(func() { db.Close() })
	db.SetMaxOpenConns(conns)
	db.SetMaxIdleConns(conns)
	return db, nil
}

func reads(ctx context.Context, s *server) error {
	_, db, err := s.open(1)
	if err != nil {
		return err
	}
	plain, err := s.plain()
	if err != nil {
		return err
	}
	against, target := "database/sql with pgx", 1.0
	if s.Engine == dsn.MySQL {
		against, target = "database/sql with the plain driver", 2.2
	}
	err = errors.Join(
		compare(ctx, "Point read, `*sql.DB`, "+s.name, against, target, side{16, s.read(db.DB)}, side{16, s.read(plain)}),
		compare(ctx, "Short transaction, `*sql.DB`, "+s.name, against, shortTxTarget, side{16, s.shortTx(db.DB)}, side{16, s.shortTx(plain)}))
	if err != nil || s.Engine == dsn.MySQL {
		return err
	}

	native, err := db.Pgx()
	if err != nil {
		return err
	}
	cfg, err := pgxpool.ParseConfig(s.Nodes[0].DriverDSN())
	if err != nil {
		return err
	}
	cfg.MaxConns = conns
	peer, err := pgxpool.NewWithConfig(ctx, cfg)
	if err != nil {
		return err
	}
	defer peer.Close()
	read := func(db pgxReader) func(context.Context) error {
		return func(ctx context.Context) error { return db.QueryRow(ctx, s.pointRead, anyRow()).Scan(new(string)) }
	}
	shortTx := func(db pgxReader) func(context.Context) error {
		return func(ctx context.Context) error {
			return pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error { return read(tx)(ctx) })
		}
	}
	return errors.Join(
		compare(ctx, "Point read, pgx view", "pgxpool", 1.15, side{16, read(native)}, side{16, read(peer)}),
		compare(ctx, "Short transaction, pgx view", "pgxpool", shortTxTarget, side{16, shortTx(native)}, side{16, shortTx(peer)}))
}

type pgxReader interface {
	QueryRow(context.Context, string, ...any) pgx.Row
	Begin(context.Context) (pgx.Tx, error)
}

// gate times the two paths that do no I/O.
func gate(ctx context.Context, s *server) error {
	reg, db, err := s.open(1000)
	if err != nil {
		return err
	}
	if s.Engine == dsn.Postgres {
		pool.SetDefault(reg)
		get := testing.Benchmark(func(b *testing.B) {
			for b.Loop() {
				_, err = pool.Get("A500")
			}
		})
		if err != nil {
			return err
		}
		row("`pool.Get`, among 1,000 aliases", "", fmt.Sprintf("%d ns", get.NsPerOp()), "",
			fmt.Sprint(get.AllocsPerOp(), " allocations"), "none", get.AllocsPerOp() == 0)
	}
	if err := db.PingContext(ctx); err != nil {
		return err
	}
	s.Nodes[0].Kill()
	if err := await(ctx, func() bool { return errors.Is(db.PingContext(ctx), failfast.ErrTripped) }); err != nil {
		return err
	}
	call := testing.Benchmark(func(b *testing.B) {
		for b.Loop() {
			_, err = db.ExecContext(ctx, s.pointRead, 1)
		}
	})
	if !errors.Is(err, failfast.ErrTripped) {
		return fmt.Errorf("the alias did not stay tripped: %w", err)
	}
	row("A call on a tripped alias, "+s.name, "", fmt.Sprintf("%d ns", call.NsPerOp()), "",
		fmt.Sprint(call.AllocsPerOp(), " allocations"), "< 1 µs", call.NsPerOp() < 1000)
	return nil
}
