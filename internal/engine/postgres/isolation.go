package postgres

import (
	"context"
	"errors"
)

// A role's default isolation may be serializable, under which a standby refuses every query. So
// the library's queries name their own. Each way to do that has a proxy which takes it badly.
const (
	// fixedIsolation sets up the transaction that statements share when they are sent together.
	// RDS Proxy ties a client that has sent any SET to one session of the server, for good.
	fixedIsolation = `set transaction isolation level repeatable read; `
	// isolatedBlock stays open after an error, at which PgBouncer in statement mode hangs up.
	isolatedBlock = `start transaction isolation level repeatable read; `
)

// isolated is Text for a query that must work under any default isolation. It takes one round trip.
func (c *Conn) isolated(ctx context.Context, query string) ([][]string, error) {
	if !c.driver.settings.SetPins {
		return c.Text(ctx, fixedIsolation+query)
	}
	if c.InTx() { // END would commit it
		return nil, errors.New("a probe cannot run inside a transaction")
	}
	rows, err := c.Text(ctx, isolatedBlock+query+"; end")
	if c.TxFailed() {
		_, _ = c.Text(ctx, "rollback") // if this fails, the connection is not reusable
	}
	return rows, err
}
