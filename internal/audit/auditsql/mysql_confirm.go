package auditsql

import (
	"context"

	"github.com/google/uuid"

	"github.com/standfast-db/standfast/internal/audit/spool"
	my "github.com/standfast-db/standfast/internal/engine/mysql"
)

// awaitStandby makes the commit of tx wait for a semi-synchronous replica, which
// then has all earlier commits too. entry is in the table already.
//
// Only a transaction that reaches the binary log waits, and the user may have no
// privilege but INSERT. So it runs statements that are logged and change nothing.
func (m mysql) awaitStandby(ctx context.Context, tx conn, entry *spool.Entry) error {
	status, err := readSemiSync(ctx, tx)
	switch {
	case err != nil || !status.On:
		return err
	case status.Waiting && !status.HasReplica:
		// A session keeps waiting after its client has left, so each retry would
		// use up another of the server's connections.
		return ErrUnconfirmed
	}
	logged, err := m.logNoChange(ctx, tx, entry)
	// Without a commit to wait for, the best sign is that no other commit waits.
	caughtUp := status.HasReplica && !status.Waiting
	if err == nil && !logged && !caughtUp {
		return ErrUnconfirmed
	}
	return err
}

// logNoChange gives tx something to write to the binary log, in any format, and
// reports whether it could.
func (m mysql) logNoChange(ctx context.Context, tx conn, entry *spool.Entry) (bool, error) {
	if undoes, err := m.canUndo(ctx, tx); err != nil || !undoes {
		return false, err
	}
	// The statement and mixed formats log this, although it skips its row.
	if err := m.exec(ctx, tx, ignoringInsert, []*spool.Entry{entry}); err != nil {
		return false, err
	}
	// The row format logs a savepoint, once the transaction has written a row. This
	// statement writes one, fails on its twin, and is undone.
	twin := *entry
	twin.ID = uuid.NewString()
	twins := []*spool.Entry{&twin, &twin}
	if err := m.exec(ctx, tx, plainInsert, twins); !isDuplicateID(err, twins) {
		if m.classify(err) == classBadEntry {
			err = nil // another key, or a rule of the site's, refused the first row
		}
		return false, err
	}
	_, err := tx.exec(ctx, "SAVEPOINT standfast_audit")
	return err == nil, err
}

// canUndo reports whether the table's storage engine has transactions.
func (m mysql) canUndo(ctx context.Context, c conn) (bool, error) {
	rows, err := c.query(ctx, "SELECT 1 FROM information_schema.tables JOIN information_schema.engines USING (engine)"+
		" WHERE transactions = 'YES' AND "+m.inCatalog)
	return len(rows) > 0, err
}

func (mysql) lacksStandby(ctx context.Context, c conn) (bool, error) {
	status, err := readSemiSync(ctx, c)
	return status.LacksReplica(), err
}

func readSemiSync(ctx context.Context, c conn) (my.SemiSync, error) {
	rows, err := c.query(ctx, "SHOW GLOBAL STATUS LIKE 'Rpl_semi_sync_%'")
	return my.SemiSyncOf(rows), err
}
