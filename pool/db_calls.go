package pool

import (
	"context"
	"database/sql"
)

// These go to the alias's present *sql.DB, not to the embedded one, so that a
// kept handle survives a library that closes what it was given.
func (db *DB) live() *sql.DB { return db.handle.db.Load().DB }

// ExecContext is [sql.DB.ExecContext].
func (db *DB) ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error) {
	return db.live().ExecContext(ctx, query, args...)
}

// QueryContext is [sql.DB.QueryContext].
func (db *DB) QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	return db.live().QueryContext(ctx, query, args...)
}

// QueryRowContext is [sql.DB.QueryRowContext].
func (db *DB) QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row {
	return db.live().QueryRowContext(ctx, query, args...)
}

// PrepareContext is [sql.DB.PrepareContext]. The statement works through failovers.
func (db *DB) PrepareContext(ctx context.Context, query string) (*sql.Stmt, error) {
	return db.live().PrepareContext(ctx, query)
}

// BeginTx is [sql.DB.BeginTx]. A transaction that is lost in its first statement starts again. After
// that it moves to another connection only with transaction_replay.
func (db *DB) BeginTx(ctx context.Context, opts *sql.TxOptions) (*sql.Tx, error) {
	return db.live().BeginTx(ctx, opts)
}

// PingContext is [sql.DB.PingContext].
func (db *DB) PingContext(ctx context.Context) error { return db.live().PingContext(ctx) }

// Exec is [sql.DB.Exec]. In an outage it can wait for all of failover.timeout.
func (db *DB) Exec(query string, args ...any) (sql.Result, error) {
	return db.live().Exec(query, args...)
}

// Query is [sql.DB.Query].
func (db *DB) Query(query string, args ...any) (*sql.Rows, error) {
	return db.live().Query(query, args...)
}

// QueryRow is [sql.DB.QueryRow].
func (db *DB) QueryRow(query string, args ...any) *sql.Row { return db.live().QueryRow(query, args...) }

// Prepare is [sql.DB.Prepare].
func (db *DB) Prepare(query string) (*sql.Stmt, error) {
	return db.PrepareContext(context.Background(), query)
}

// Begin is [sql.DB.Begin].
func (db *DB) Begin() (*sql.Tx, error) { return db.live().Begin() }

// Ping is [sql.DB.Ping].
func (db *DB) Ping() error { return db.live().Ping() }
