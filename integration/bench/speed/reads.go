package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/jackc/pgx/v5"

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

func (s *server) pgxRead(db pgxReader) func(context.Context) error {
	return func(ctx context.Context) error { return db.QueryRow(ctx, s.pointRead, anyRow()).Scan(new(string)) }
}

func (s *server) pgxShortTx(db pgxReader) func(context.Context) error {
	return func(ctx context.Context) error {
		return pgx.BeginFunc(ctx, db, func(tx pgx.Tx) error { return s.pgxRead(tx)(ctx) })
	}
}

func pointReads(ctx context.Context, s *server) error {
	target := 1.0
	switch {
	case s.view == pgxView:
		target = 1.15
	case s.Engine == dsn.MySQL:
		target = 2.2
	}
	return s.compareReads(ctx, "Point read", target, s.read, s.pgxRead)
}

func shortTransactions(ctx context.Context, s *server) error {
	return s.compareReads(ctx, "Short transaction", shortTxTarget, s.shortTx, s.pgxShortTx)
}

// compareReads compares the server's view with its peer. onSQL and onPgx make the call for each view.
func (s *server) compareReads(ctx context.Context, what string, target float64,
	onSQL func(*sql.DB) func(context.Context) error, onPgx func(pgxReader) func(context.Context) error,
) error {
	_, db, err := s.open(1)
	if err != nil {
		return err
	}
	what += ", " + s.viewName()
	if s.view == sqlView {
		plain, err := s.plain(s.Nodes[0].Addr)
		if err != nil {
			return err
		}
		return compare(ctx, what, s.peerName(), target, side{16, onSQL(db.DB)}, side{16, onSQL(plain)})
	}
	native, nativeErr := db.Pgx()
	theirs, theirErr := s.pgxpool(ctx, s.Nodes[0].Addr)
	if err := errors.Join(nativeErr, theirErr); err != nil {
		return err
	}
	return compare(ctx, what, s.peerName(), target, side{16, onPgx(native)}, side{16, onPgx(theirs)})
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
