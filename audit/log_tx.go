package audit

import (
	"context"
	"fmt"
)

// LogTx writes an entry in the caller's transaction, so that it is stored if and
// only if that commits. Use it for the record of a change, and [Logger.Log] for
// what must be recorded even after a rollback.
//
// tx is a *sql.Tx, a type that embeds one, or a pgx.Tx. Those share no method, so
// anything else is an error at run time. It must be on the database of the
// logger's alias.
//
// The entry is as durable as the rest of the transaction. It is not retried,
// written to a file, sent again after a failover, or counted in [Stats]. After an
// error, roll back. The error wraps [ErrInvalidEntry], [ErrClosed] or the cause,
// so InTx still runs again after a deadlock or a failover.
func (l *Logger) LogTx(ctx context.Context, tx any, e Entry) error {
	stored, err := e.stored(l.name)
	if err != nil {
		return err
	}
	if isClosed(l.trail.closing) {
		return ErrClosed
	}
	if err := l.route.insertTx(ctx, tx, stored, l.route.timeout); err != nil {
		return fmt.Errorf("audit: LogTx for alias %s: %w", l.route.alias, err)
	}
	return nil
}
