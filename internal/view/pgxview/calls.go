// Package pgxview turns pgx's calls into Ops for a session. It is what stands behind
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

// Native returns the pgx connection under conn, or nil if it is not PostgreSQL's.
func Native(conn engine.Conn) *pgx.Conn {
	if native, ok := conn.(*postgres.Conn); ok {
		return native.Pgx()
	}
	return nil
}

// Exec runs a statement.
func Exec(ctx context.Context, s *session.Session, sql string, args []any) (pgconn.CommandTag, error) {
	result, err := s.Run(ctx, engine.Op{Kind: engine.Exec, Native: true, SQL: sql, PgxArgs: args})
	return result.Tag, err
}

// CopyFrom runs COPY FROM.
func CopyFrom(ctx context.Context, s *session.Session, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error) {
	result, err := s.Run(ctx, engine.Op{Kind: engine.Copy, Native: true, Copy: engine.CopyFrom{Table: table, Columns: columns, Rows: rows}})
	return result.Copied, err
}

// Ping checks the connection.
func Ping(ctx context.Context, s *session.Session) error {
	_, err := s.Run(ctx, engine.Op{Kind: engine.Ping, Native: true})
	return err
}
