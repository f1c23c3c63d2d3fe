package main

import (
	"context"
	"database/sql"
	"errors"

	"github.com/jackc/pgx/v5"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/pool"
)

// onceCalls are the calls whose cost with exactly_once is measured, through one view of one alias.
type onceCalls struct {
	transaction, statement, read func(context.Context) error
}

// once compares an alias that has exactly_once with the same alias without it.
func once(ctx context.Context, s *server) error {
	if err := s.createOrders(ctx); err != nil {
		return err
	}
	with, withErr := s.openAlias(s.Nodes[0].Addr, alias.Alias{ExactlyOnce: true})
	without, withoutErr := s.openAlias(s.Nodes[0].Addr, alias.Alias{})
	if err := errors.Join(withErr, withoutErr); err != nil {
		return err
	}
	if s.Engine == dsn.MySQL {
		const insert = "insert into orders (thing) values (?)"
		return compareOnce(ctx, "`*sql.DB`, MariaDB", 0.75, 0.42, s.sqlCalls(with, insert), s.sqlCalls(without, insert))
	}

	const insert = "insert into orders (thing) values ($1)"
	const transactionTarget, statementTarget = 0.9, 0.6
	if err := compareOnce(ctx, "`*sql.DB`, PostgreSQL", transactionTarget, statementTarget, s.sqlCalls(with, insert), s.sqlCalls(without, insert)); err != nil {
		return err
	}
	nativeWith, withErr := with.Pgx()
	nativeWithout, withoutErr := without.Pgx()
	if err := errors.Join(withErr, withoutErr); err != nil {
		return err
	}
	return compareOnce(ctx, "pgx view", transactionTarget, statementTarget, s.pgxCalls(nativeWith, insert), s.pgxCalls(nativeWithout, insert))
}

func compareOnce(ctx context.Context, view string, transactionTarget, statementTarget float64, with, without onceCalls) error {
	for _, c := range []struct {
		work          string
		target        float64
		with, without func(context.Context) error
	}{
		{"Transaction with one write", transactionTarget, with.transaction, without.transaction},
		{"Single write with an argument", statementTarget, with.statement, without.statement},
		{"Point read", 0.95, with.read, without.read},
	} {
		if err := compare(ctx, c.work+", `exactly_once`, "+view, "the same alias without it", c.target, side{16, c.with}, side{16, c.without}); err != nil {
			return err
		}
	}
	return nil
}

func (s *server) sqlCalls(db *pool.DB, insert string) onceCalls {
	return onceCalls{
		transaction: func(ctx context.Context) error {
			return db.InTx(ctx, nil, func(tx *sql.Tx) error {
				_, err := tx.ExecContext(ctx, insert, anyRow())
				return err
			})
		},
		statement: func(ctx context.Context) error {
			_, err := db.ExecContext(ctx, insert, anyRow())
			return err
		},
		read: s.read(db.DB),
	}
}

func (s *server) pgxCalls(db *pool.Pgx, insert string) onceCalls {
	return onceCalls{
		transaction: func(ctx context.Context) error {
			return db.InTx(ctx, pgx.TxOptions{}, func(tx pgx.Tx) error {
				_, err := tx.Exec(ctx, insert, anyRow())
				return err
			})
		},
		statement: func(ctx context.Context) error {
			_, err := db.Exec(ctx, insert, anyRow())
			return err
		},
		read: s.pgxRead(db),
	}
}
