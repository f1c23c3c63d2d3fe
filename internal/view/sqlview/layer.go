package sqlview

import (
	"context"
	"database/sql/driver"

	"github.com/standfast-db/standfast/internal/engine"
)

// These serve a driver that is a layer over Conn, and builds its own Ops.

// AliasOf returns where c gets its physical connections.
func AliasOf(c *Conn) Alias { return c.alias }

// Exec makes a call that returns no rows.
func Exec(ctx context.Context, c *Conn, op engine.Op) (driver.Result, error) {
	result, err := c.run(ctx, op)
	return result.Affected, err
}

// Query makes a call that returns rows.
func Query(ctx context.Context, c *Conn, op engine.Op) (driver.Rows, error) { return c.query(ctx, op) }
