package pool

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"time"

	"github.com/standfast-db/standfast/internal/view/sqlview"
)

// idleSessions is how many of database/sql's connections are kept for reuse.
// While idle they are a few words of memory, and hold no physical connection.
const idleSessions = 256

// DB is the handle of a functional alias. It is safe for concurrent use, follows
// reloads, and is valid until the registry is closed.
//
// Give the embedded *sql.DB to sqlx, GORM or goose, but neither close it nor set
// its limits: it is shared by all users of the alias, and sizes belong in the
// configuration.
type DB struct {
	*sql.DB
	handle *handle
	pgx    Pgx
}

func newDB(h *handle) *DB {
	db := &DB{DB: sql.OpenDB(connector{h}), handle: h, pgx: Pgx{h}}
	db.SetMaxIdleConns(idleSessions)
	return db
}

// Close does nothing, so that a habitual defer harms no other user of the
// alias. [Registry.Close] closes the connections.
func (*DB) Close() error { return nil }

// SetMaxOpenConns does nothing: callers in database/sql's own queue would not be
// released when the alias trips. Set max_conns instead.
func (*DB) SetMaxOpenConns(int) {}

// Conn pins a connection. After [failover.ErrReconnected] or
// [failover.ErrTxUnknown] it is usable again, with its session state gone. It
// never moves to another connection without one of those errors.
func (db *DB) Conn(ctx context.Context) (*sql.Conn, error) {
	conn, err := db.live().Conn(ctx)
	if err != nil {
		return nil, err
	}
	if err := conn.Raw(func(raw any) error { return sqlview.Pin(ctx, raw.(*sqlview.Conn)) }); err != nil {
		_ = conn.Close() // it holds nothing
		return nil, err
	}
	return conn, nil
}

// Tripped reports whether the alias is in fail-fast mode.
func (db *DB) Tripped() bool { return db.handle.Tripped() }

// Stats describes the physical connections: InUse and the waits are the
// alias's, and the rest its pool's. [Registry.Stats] says more.
func (db *DB) Stats() sql.DBStats {
	b := db.handle.binding.Load()
	stats := sql.DBStats{WaitCount: db.handle.waits.Load(), WaitDuration: time.Duration(db.handle.waitTime.Load())}
	r := db.handle.registry
	for _, h := range r.hosts(r.state.Load()) {
		now := h.Stats()
		if h.cluster == b.cluster() {
			stats.Idle += now.Idle
		}
		for _, holder := range now.Holders {
			if held, isAlias := holder.(*binding); isAlias && held.handle == db.handle {
				stats.InUse++
			}
		}
	}
	stats.OpenConnections = stats.Idle + stats.InUse
	if stats.MaxOpenConnections = b.cfg.MaxConns; b.cfg.MaxConns == 0 {
		stats.MaxOpenConnections = b.cluster().sizes.Load().MaxConns
	}
	return stats
}

// Raw lends the driver's own connection under conn to use: a *stdlib.Conn of
// pgx, or one of go-sql-driver/mysql. It counts as one call, so a lost
// connection gives a failover error. use must not keep the connection.
func Raw(ctx context.Context, conn *sql.Conn, use func(driver.Conn) error) error {
	return conn.Raw(func(raw any) error {
		c, ok := raw.(*sqlview.Conn)
		if !ok {
			return errors.New("standfast: the connection is not from a pool.DB")
		}
		return sqlview.Raw(ctx, c, use)
	})
}
