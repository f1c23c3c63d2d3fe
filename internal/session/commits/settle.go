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
	server, err := t.checkServer(ctx, conn, m)
	mayBeSuccessor := server.DatabaseID == m.server.DatabaseID && server.History() != m.server.History()
	if errors.Is(err, errOtherDatabase) && mayBeSuccessor && t.hasMarker(ctx, conn, m) {
		return true, nil
	}
	if err != nil {
		return false, err
	}
	h, err := t.ensureOpen(ctx, conn)
	if err != nil {
		return false, err
	}
	if h.table != m.header.table {
		return false, fmt.Errorf("%w: its commit table is %s, and not %s", errOtherDatabase, h.table, m.header.table)
	}
	tombstone := t.tombstone(h.place, m.key, t.dialect.onlyIn(conn, server.DatabaseID))
	if _, err := t.dialect.run(ctx, conn, h.place, m.durability+tombstone); err != nil {
		return false, err
	}
	// FOR UPDATE keeps a proxy from asking a replica.
	rows, err := t.dialect.run(ctx, conn, h.place, fmt.Sprintf("SELECT applied FROM %s WHERE id = %s LIMIT 1 FOR UPDATE", h.table, t.dialect.literal(m.key)))
	switch {
	case err != nil:
		return false, err
	case len(rows) == 0: // a pooler has moved to another writer meanwhile
		return false, ErrNotYet
	case rows[0][0] == "1":
		return true, nil
	}
	return false, t.checkEvidence(ctx, conn, server, m)
}

// checkServer probes conn's server, and fails if the commit of m cannot be settled there.
func (t *Table) checkServer(ctx context.Context, conn engine.Conn, m *Marker) (server engine.Report, err error) {
	if server, err = conn.Probe(ctx); err == nil && !server.SameRun(m.server) {
		server.Source, err = conn.WriterSource(ctx)
	}
	if err != nil {
		return server, err
	}
	return server, checkSuccessor(location{m.server, m.table.hosts}, location{server, t.hosts})
}

// hasMarker looks for the marker, and writes nothing. It is for another server than the one that
// has committed, where the marker shows that the commit has been replicated too.
func (t *Table) hasMarker(ctx context.Context, conn engine.Conn, m *Marker) bool {
	at := m.header.place
	rows, err := t.dialect.run(ctx, conn, at, fmt.Sprintf("SELECT 1 FROM %s WHERE id = %s AND applied = 1 LIMIT 1", at.table, t.dialect.literal(m.key)))
	return err == nil && len(rows) == 1
}

// tombstone writes even where it meets a row. Its commit then waits for the synchronous
// standby, and so for the marker's, whose own wait may have been cut short. where may be empty.
func (t *Table) tombstone(at place, k key, where string) string {
	row := "VALUES (" + t.dialect.literal(k) + ", 0)"
	if where != "" {
		row = "SELECT " + t.dialect.literal(k) + ", 0 WHERE " + where
	}
	return "INSERT INTO " + at.table + " (id, applied) " + row + t.dialect.onDuplicateSet("asked", at.table+".asked + 1")
}

// checkEvidence returns nil if the table would still have the marker, had it been committed.
// It reads the header after the tombstone was written.
func (t *Table) checkEvidence(ctx context.Context, conn engine.Conn, server engine.Report, m *Marker) error {
	h, err := t.open(ctx, conn)
	switch {
	case err != nil:
		return err
	case h.tableID != m.header.tableID && h.tableID.millis() == replacedID:
		return fmt.Errorf("%w after a jump of the server's clock", errNoEvidence)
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
	return isNew && m.table == t && made.on.BootID == m.server.BootID && made.on.History() != server.History()
}
