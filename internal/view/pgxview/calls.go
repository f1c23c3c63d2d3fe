// Package pgxview makes pgx's calls through a session. It is what stands behind
// pool.Pgx and pool.PgxConn.
//
// Its rows, batches and transactions embed pgx's own, because those interfaces
// gain methods in minor releases.
package pgxview

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/postgres"
	"github.com/standfast-db/standfast/internal/session"
)

// Ownership says who ends the session under rows, a batch or a transaction.
type Ownership bool

const (
	// Borrowed sessions belong to a pinned connection or a transaction.
	Borrowed Ownership = false
	// Owned sessions were made for one call, and end with its results.
	Owned Ownership = true
)

// Native returns the pgx connection under conn, or nil if it is not PostgreSQL's.
func Native(conn engine.Conn) *pgx.Conn {
	if native, ok := conn.(*postgres.Conn); ok {
		return native.Pgx()
	}
	return nil
}

func statement(s *session.Session, sql string, args []any) session.Call {
	return session.Call{SQL: sql, Guard: s.GuardFor(sql), HasArgs: len(args) > 0}
}

// Exec runs a statement.
func Exec(ctx context.Context, s *session.Session, sql string, args []any) (tag pgconn.CommandTag, err error) {
	if s.SkipRollback(sql) {
		return pgconn.NewCommandTag("ROLLBACK"), nil
	}
	call := statement(s, sql, args)
	err = s.Run(ctx, &call, func(c engine.Conn) (err error) {
		tag, err = Native(c).Exec(ctx, sql, args...)
		return err
	})
	return tag, err
}

// CopyFrom runs COPY FROM.
func CopyFrom(ctx context.Context, s *session.Session, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (n int64, err error) {
	err = s.Do(ctx, &session.Call{Kind: session.Stream}, func(c engine.Conn) (err error) {
		n, err = Native(c).CopyFrom(ctx, table, columns, rows)
		return err
	})
	return n, err
}
