package commits

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
)

const (
	// removeAt is how many markers are removed at once, as a rule, and maxRemoved the most.
	removeAt   = 128
	maxRemoved = 256
	// Beyond maxWaiting markers, the rest are left to the sweep.
	maxWaiting = 10_000

	// keepFor is the age at which tombstones, and the markers of a process that has ended,
	// are swept away. No commit is on its way for that long.
	keepFor    = time.Hour
	sweepEvery = 5 * time.Minute
)

// upkeep is the work that waits for a caller.
type upkeep struct {
	done    []key
	sweepAt time.Time
}

func (t *Table) removeLater(keys ...key) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if u := &t.upkeep; len(u.done) < maxWaiting {
		u.done = append(u.done, keys...)
	}
}

// NeedsUpkeep reports whether Upkeep has anything to do.
func (t *Table) NeedsUpkeep(conn engine.Conn) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	u := &t.upkeep
	return !t.isOpenOn(conn) || len(u.done) >= removeAt || !time.Now().Before(u.sweepAt)
}

// Upkeep makes the table ready for a transaction, and keeps it small. link has no transaction
// open. It fails only if markers cannot be written, or the connection is broken.
func (t *Table) Upkeep(ctx context.Context, link *engine.Link) error {
	h, err := t.ensureOpen(ctx, link.Conn)
	if link.Classify(err) == engine.ReadOnly {
		return nil // the transaction will write nothing either
	} else if err != nil {
		return err
	}
	for _, step := range []struct {
		failure string
		run     func(context.Context, engine.Conn, place) error
	}{
		{"markers could not be removed from the commit table", t.removeDone},
		{"old rows could not be removed from the commit table", t.sweep},
	} {
		switch err := step.run(ctx, link.Conn, h.place); {
		case err == nil:
		case link.Broken(), ctx.Err() != nil:
			return err
		case t.dialect.isNoTable(err):
			_, err = t.open(ctx, link.Conn)
			return err
		case link.Classify(err) == engine.SQL:
			t.warn(step.failure, err)
		}
	}
	return nil
}

func (t *Table) removeDone(ctx context.Context, conn engine.Conn, at place) error {
	t.mu.Lock()
	var keys []key
	if u := &t.upkeep; len(u.done) >= removeAt {
		n := min(len(u.done), maxRemoved)
		keys, u.done = u.done[:n], slices.Clone(u.done[n:])
	}
	t.mu.Unlock()
	err := t.remove(ctx, conn, at, keys)
	if err != nil && (conn.Broken() || ctx.Err() != nil) {
		t.removeLater(keys...)
	}
	return err
}

func (t *Table) remove(ctx context.Context, conn engine.Conn, at place, keys []key) (err error) {
	if len(keys) > 0 {
		_, err = t.dialect.run(ctx, conn, at, t.dialect.asyncCommit()+t.deletion(at, keys))
	}
	return err
}

func (t *Table) deletion(at place, keys []key) string {
	literals := make([]string, len(keys))
	for i, k := range keys {
		literals[i] = t.dialect.literal(k)
	}
	return t.dialect.deletion(at.table, literals)
}

// sweep removes old rows, whoever has written them. It notes that in the header first,
// so that no clock has to be right for a settling to be.
func (t *Table) sweep(ctx context.Context, conn engine.Conn, at place) error {
	if !t.takeSweep() {
		return nil
	}
	h, err := t.open(ctx, conn) // for the server's time, and in case the table was emptied
	if err != nil {
		return err
	}
	d, before := t.dialect, h.now()-keepFor.Milliseconds()
	rows, err := d.run(ctx, conn, at, fmt.Sprintf("SELECT %s FROM %s WHERE id > %s AND id < %s LIMIT %d",
		d.selectKey("id"), at.table, d.literal(key{}), d.literal(firstKeyAt(before)), maxRemoved))
	if err != nil || len(rows) == 0 {
		return err
	}
	old := make([]key, len(rows))
	for i, row := range rows {
		if old[i], err = parseKey(row[0]); err != nil {
			return err
		}
	}
	_, err = d.run(ctx, conn, at, fmt.Sprintf("%sUPDATE %s SET swept_before = GREATEST(swept_before, %d) WHERE id = %s", d.asyncCommit(), at.table, before, d.literal(key{})))
	if err == nil {
		err = t.remove(ctx, conn, at, old)
	}
	if err == nil && len(old) == maxRemoved { // the next caller goes on
		t.mu.Lock()
		defer t.mu.Unlock()
		t.upkeep.sweepAt = time.Time{}
	}
	return err
}

// takeSweep reports whether a sweep is due, and leaves it to the caller.
func (t *Table) takeSweep() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	due := !time.Now().Before(t.upkeep.sweepAt)
	if due {
		t.upkeep.sweepAt = time.Now().Add(sweepEvery)
	}
	return due
}
