package commits

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
)

// newTableFor is how long after its making a table may not have reached a standby.
const newTableFor = time.Minute

var (
	// errNoEvidence means that the marker is missing, and may have been removed.
	errNoEvidence = errors.New("its marker may have been removed")
	// ErrNotYet means that another attempt may succeed.
	ErrNotYet = errors.New("there is no answer yet")
)

// Settle reports whether the commit of m has happened. Either answer is as durable as any
// commit on conn's server, and final. It waits for a session that holds the marker, which the
// host pool ends meanwhile if it is an orphan.
func (t *Table) Settle(ctx context.Context, conn engine.Conn, m *Marker) (committed bool, err error) {
	committed, err = t.settle(ctx, conn, m)
	switch {
	case t.dialect.isNoTable(err):
		t.forgetServers()
	case !t.dialect.isTimeout(err):
		return committed, err
	}
	return false, fmt.Errorf("%w: %w", ErrNotYet, err)
}

func (t *Table) settle(ctx context.Context, conn engine.Conn, m *Marker) (committed bool, err error) {
	h, err := t.ensureOpen(ctx, conn)
	if err != nil {
		return false, err
	}
	if _, err := t.dialect.run(ctx, conn, h.place, m.durability+t.tombstone(h.place, m.key)); err != nil {
		return false, err
	}
	// FOR UPDATE keeps a proxy from asking a replica.
	rows, err := t.dialect.run(ctx, conn, h.place, fmt.Sprintf("SELECT applied FROM %s WHERE id = %s LIMIT 1 FOR UPDATE", h.table, t.dialect.literal(m.key)))
	switch {
	case err != nil:
		return false, err
	case len(rows) == 0: // a pooler has moved to another writer since the tombstone
		return false, ErrNotYet
	case rows[0][0] == "1":
		return true, nil
	}
	return false, t.checkEvidence(ctx, conn, m)
}

// tombstone writes even where it meets a row. Its commit then waits for the synchronous
// standby, and so for the marker's, whose own wait may have been cut short.
func (t *Table) tombstone(at place, k key) string {
	return fmt.Sprintf("INSERT INTO %s (id, applied) VALUES (%s, 0)%s", at.table, t.dialect.literal(k), t.dialect.onDuplicateSet("asked", at.table+".asked + 1"))
}

// checkEvidence returns nil if the table would still have the marker, had it been committed.
// It reads the header after the tombstone was written.
func (t *Table) checkEvidence(ctx context.Context, conn engine.Conn, m *Marker) error {
	h, err := t.open(ctx, conn)
	if err != nil {
		return err
	}
	server, err := conn.Probe(ctx)
	switch {
	case err != nil:
		return err
	case h.tableID != m.header.tableID && !t.neverReplicated(server, m):
		return fmt.Errorf("%w: the table %s has been emptied or replaced, or is that of another database", errNoEvidence, t)
	case m.key.millis() < h.sweptBefore:
		return fmt.Errorf("%w for its age", errNoEvidence)
	}
	return nil
}

// neverReplicated reports whether a failover explains why a server lacked the table.
// It then lacks the commit too.
func (t *Table) neverReplicated(server engine.Report, m *Marker) bool {
	made := m.header.made
	isNew := made != nil && time.UnixMilli(m.key.millis()-m.header.clockAhead).Sub(made.at) < newTableFor
	return isNew && m.table == t && made.on.BootID == m.bootID && made.on.History() != server.History()
}
