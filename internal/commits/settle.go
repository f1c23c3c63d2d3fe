package commits

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
)

const (
	// lockWait is how long a commit that is under way is waited for, before its session is ended.
	lockWait = time.Second
	// newTableFor is how long after its making a table may not have reached a standby.
	newTableFor = time.Minute
)

var (
	// ErrNoEvidence means that the marker is missing, and may have been removed.
	ErrNoEvidence = errors.New("its marker may have been removed")
	// ErrSessionChanged means that the connection must be closed, as a setting could not be put back.
	ErrSessionChanged = errors.New("a setting of the session could not be restored")

	// ErrNotYet means that another attempt may succeed.
	ErrNotYet = errors.New("there is no answer yet")

	errLocked = fmt.Errorf("%w, as its session is still at work on the server", ErrNotYet)
)

// Settle reports whether the commit of m has happened. Either answer is as durable as any
// commit on conn's server, and final.
func (t *Table) Settle(ctx context.Context, conn engine.Conn, m *Marker) (committed bool, err error) {
	h, err := t.ensureOpen(ctx, conn)
	if err != nil {
		return false, err
	}
	lost := orphan{session: m.session, marker: m.key}
	switch err := t.dialect.runBriefly(ctx, conn, h.place, t.tombstone(h.place, m.key)); {
	case errors.Is(err, errLocked):
		if endErr := t.dialect.endOrphan(ctx, conn, lost); endErr != nil {
			return false, fmt.Errorf("%w, and could not be ended: %w", errLocked, endErr)
		}
		return false, errLocked
	case t.dialect.isNoTable(err):
		t.forgetServers()
		return false, fmt.Errorf("%w: %w", ErrNotYet, err)
	case err != nil:
		return false, err
	}
	// FOR UPDATE keeps a proxy from asking a replica.
	rows, err := t.dialect.run(ctx, conn, h.place, fmt.Sprintf("SELECT applied FROM %s WHERE id = %s LIMIT 1 FOR UPDATE", h.table, t.dialect.literal(m.key)))
	switch {
	case err != nil:
		return false, err
	case len(rows) == 0:
		return false, ErrNoEvidence
	case rows[0][0] == "1":
		return true, nil
	}
	t.endLater(lost)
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
	switch {
	case err != nil:
		return err
	case h.tableID != m.header.tableID && !t.neverReplicated(conn, m):
		return fmt.Errorf("%w: the table %s has been emptied or replaced, or is that of another database", ErrNoEvidence, t)
	case m.key.millis() < h.sweptBefore:
		return fmt.Errorf("%w for its age", ErrNoEvidence)
	}
	return nil
}

// neverReplicated reports whether a failover explains why conn's server lacked the table.
// It then lacks the commit too.
func (t *Table) neverReplicated(conn engine.Conn, m *Marker) bool {
	made := m.header.madeAt
	isNew := !made.IsZero() && time.UnixMilli(m.key.millis()-m.header.clockAhead).Sub(made) < newTableFor
	return isNew && m.table == t && conn.Session().BootID != m.session.BootID
}
