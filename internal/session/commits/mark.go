package commits

import (
	"context"
	"errors"
	"fmt"

	"github.com/standfast-db/standfast/internal/engine"
	pg "github.com/standfast-db/standfast/internal/engine/postgres"
	"github.com/standfast-db/standfast/internal/session/sqltext"
)

// Tx is what is known of a transaction that is about to commit.
type Tx struct {
	// ReadOnly is true if it was begun so.
	ReadOnly bool
	Work     sqltext.Work
	// CanJoinCommit is true if a statement of ours may commit it, in place of the driver's Commit.
	CanJoinCommit bool
	// Server is what its connection has found when it was opened. Its DatabaseID is that of the
	// transaction's Session, and so may be empty.
	Server engine.Report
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

	// joined is the insert, if that is left to Commit.
	joined     string
	mayPrepare bool
	// durability goes before the tombstone, where the transaction may have changed how its commit waits.
	durability string

	key    key
	table  *Table
	header *header
	// server is where the transaction has run.
	server engine.Report
}

// ErrTableGone is the error of a marker whose table has been dropped. The next
// transaction makes it again.
var ErrTableGone = errors.New("it is gone")

// Mark writes the marker of conn's transaction, or leaves that to Marker.Commit. After an
// error the transaction must be rolled back.
func (t *Table) Mark(ctx context.Context, link *engine.Link, tx Tx) (m Marker, err error) {
	m = Marker{table: t, header: t.known.Load(), server: tx.Server}
	var at place
	if h := m.header; h != nil {
		at, m.key = h.place, newKey(max(h.now(), h.sweptBefore))
	}
	if err = t.dialect.mark(ctx, link.Conn, at, &m, tx); err == nil && m.Cover == Unmarked {
		t.forgetServers() // the table may be gone
	}
	// A read-only server lets a transaction commit only if it has not written. One that is known to have
	// written ends here: its commit could only be refused, or be lost with no marker to settle it by.
	wrote := tx.Work.Has(sqltext.Writes) && !tx.Work.Has(sqltext.Unknown)
	if err != nil && link.Classify(err) == engine.ReadOnly && link.InTx() && !link.TxFailed() && !wrote {
		return Marker{}, nil
	}
	return m, m.explain(link, err)
}

func insertion(at place, key string) string {
	return "INSERT INTO " + at.table + " (id, applied) VALUES (" + key + ", 1)"
}

// JoinsCommit reports whether Commit must be called in place of the driver's.
func (m *Marker) JoinsCommit() bool { return m.joined != "" }

// Commit writes the marker and commits, in one round trip. That is safe on PostgreSQL, where an
// error keeps the server from the commit.
func (m *Marker) Commit(ctx context.Context, link *engine.Link) error {
	err := link.Conn.(*pg.Conn).CommitAfter(ctx, m.joined, m.key, m.mayPrepare)
	if err == nil || link.Broken() || !link.InTx() {
		return err
	}
	err = m.explain(link, err)
	if _, rollbackErr := link.Text(ctx, "rollback"); rollbackErr != nil {
		link.Transport.Abort(rollbackErr)
	}
	return err
}

// Digits returns those of the key, or "" if there is no marker. m may be nil.
func (m *Marker) Digits() string {
	if m == nil || m.Cover != Marked {
		return ""
	}
	return m.key.String()
}

// explain names the table in an error of the marker's insert, and leaves other errors as they are.
func (m *Marker) explain(link *engine.Link, err error) error {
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
		m.table.noteDone(m.key)
	}
}
