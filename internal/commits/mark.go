package commits

import (
	"context"
	"errors"
	"fmt"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/sqltext"
)

// Tx is what is known of a transaction that is about to commit.
type Tx struct {
	// ReadOnly is true if it was begun so.
	ReadOnly bool
	Work     sqltext.Work
	// CanJoinCommit is true if a statement of ours may commit it, in place of the driver's Commit.
	CanJoinCommit bool
}

// Cover says how the outcome of a lost commit can be known.
type Cover uint8

const (
	// Unmarked commits cannot be settled.
	Unmarked Cover = iota
	// NothingWritten commits need not be.
	NothingWritten
	// Marked commits have a marker.
	Marked
)

// Marker stands for one commit.
type Marker struct {
	Cover Cover
	// WithCommit, if not empty, writes the marker and commits. Run it in place of COMMIT.
	WithCommit string

	key     key
	table   *Table
	header  *header
	session engine.Session
}

// ErrTableGone is the error of a marker whose table has been dropped. The next
// transaction makes it again.
var ErrTableGone = errors.New("it is gone")

// Mark writes the marker of conn's transaction, or leaves that to Marker.WithCommit. After an
// error the transaction must be rolled back.
func (t *Table) Mark(ctx context.Context, link *engine.Link, tx Tx) (m Marker, err error) {
	m = Marker{table: t, header: t.known.Load(), session: link.Session()}
	var at place
	if h := m.header; h != nil {
		at, m.key = h.place, newKey(max(h.now(), h.sweptBefore))
	}
	insert := "INSERT INTO " + at.table + " (id, applied) VALUES (" + t.dialect.literal(m.key) + ", 1)"
	m.Cover, m.WithCommit, err = t.dialect.mark(ctx, link.Conn, at, insert, tx)
	// A read-only server lets a transaction commit only if it has not written.
	if err != nil && link.Classify(err) == engine.ReadOnly && link.InTx() && !link.TxFailed() {
		return Marker{}, nil
	}
	return m, m.Explain(link, err)
}

// Explain names the table in an error of the marker's insert, and leaves other errors as they are.
func (m *Marker) Explain(link *engine.Link, err error) error {
	if err == nil || link.Broken() || link.Classify(err) != engine.SQL {
		return err
	}
	if m.table.dialect.isNoTable(err) {
		m.table.forgetServers()
		// The cause is not wrapped, or a caller might take it to be about a table of its own.
		err = fmt.Errorf("%w (%s)", ErrTableGone, err.Error())
	}
	return fmt.Errorf("standfast: the transaction was rolled back, as exactly_once could not write to the table %s: %w", m.table, err)
}

// Done says that the caller has been told of the commit, so that its marker can go.
func (m *Marker) Done() {
	if m.Cover == Marked {
		m.table.removeLater(m.key)
	}
}
