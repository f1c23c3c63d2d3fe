package commits

import (
	"context"
	"fmt"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
)

const (
	// keepFor is the age at which tombstones, and the markers of a process that has ended,
	// are swept away. No commit is on its way for that long.
	keepFor    = time.Hour
	sweepEvery = 5 * time.Minute
	// rescanEvery is how often a sweep starts at the lowest key. The others go on where the last
	// one has ended, since the server reads through deleted rows while an old snapshot keeps them.
	rescanEvery = time.Hour
)

// sweeper is what one sweep leaves for the next.
type sweeper struct {
	clock steadyClock
	// after is the key up to which rows have been removed. A row can still arrive below it, as
	// the marker of a very slow commit does, so it goes back to zero at rescanAt.
	after    key
	rescanAt time.Time
}

func (t *Table) sweepIfDue(ctx context.Context, conn engine.Conn) error {
	t.mu.Lock()
	due := t.backlog.sweepDue
	t.backlog.sweepDue = false
	t.mu.Unlock()
	if !due {
		return nil
	}
	more, err := t.sweep(ctx, conn)
	if err == nil && more {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.backlog.sweepDue = true
	}
	return err
}

// sweep removes some of the rows that nobody else will, whoever has written them. It reports
// whether there may be more.
func (t *Table) sweep(ctx context.Context, conn engine.Conn) (more bool, err error) {
	h, err := t.reread(ctx, conn, t.known.Load().place)
	if err != nil {
		return false, err
	}
	if more, err = t.sweepFuture(ctx, conn, h); err != nil || more {
		return more, err
	}
	return t.sweepPast(ctx, conn, h)
}

// sweepPast removes old rows. It notes that in the header first, so that a settling knows of it
// whatever the clocks say.
func (t *Table) sweepPast(ctx context.Context, conn engine.Conn, h *header) (more bool, err error) {
	d, s := t.dialect, &t.sweeper
	if now := time.Now(); !now.Before(s.rescanAt) {
		s.after, s.rescanAt = key{}, now.Add(rescanEvery)
	}
	before := s.clock.follow(h.now()) - keepFor.Milliseconds()
	end := firstKeyAt(before)
	old, err := t.selectKeys(ctx, conn, h.place, "id > "+d.literal(s.after)+" AND id < "+d.literal(end))
	if err == nil && len(old) > 0 {
		err = t.updateHeader(ctx, conn, h.place, fmt.Sprintf("swept_before = GREATEST(swept_before, %d)", before))
	}
	if err == nil {
		err = t.remove(ctx, conn, h.place, old)
	}
	if err != nil {
		return false, err
	}
	if more = len(old) == maxRemoved; more {
		end = old[len(old)-1]
	}
	s.after = end
	return more, nil
}

// sweepFuture cleans up after a clock that was far ahead and has gone back. That leaves markers
// which sweepPast would not reach, and a swept_before that pushes all new keys into the future.
//
// Neither can go while a settling relies on it. So the table first gets a new id, which tells a
// process of any release that its missing marker proves nothing. The markers are listed before
// that, so none of them was written under the new id. Tombstones stay, as their age is unknown.
func (t *Table) sweepFuture(ctx context.Context, conn engine.Conn, h *header) (more bool, err error) {
	d, horizon := t.dialect, h.now()+keepFor.Milliseconds()
	markers, err := t.selectKeys(ctx, conn, h.place, "id > "+d.literal(firstKeyAt(horizon))+" AND applied = 1")
	if err != nil || len(markers) == 0 && h.sweptBefore <= horizon {
		return false, err
	}
	if err := t.updateHeader(ctx, conn, h.place, "table_id = "+d.literal(newKey(replacedID))+", swept_before = 0"); err != nil {
		return false, err
	}
	if _, err := t.reread(ctx, conn, h.place); err != nil {
		return false, err
	}
	return len(markers) == maxRemoved, t.remove(ctx, conn, h.place, markers)
}

// replacedID is the time in a table id that has replaced another. A first id has the time of its making.
const replacedID = 0

// selectKeys returns the lowest keys that meet a condition, as many as one statement can remove.
func (t *Table) selectKeys(ctx context.Context, conn engine.Conn, at place, condition string) ([]key, error) {
	rows, err := t.runUpkeep(ctx, conn, at, fmt.Sprintf("SELECT %s FROM %s WHERE %s ORDER BY id LIMIT %d",
		t.dialect.selectKey("id"), at.table, condition, maxRemoved))
	keys := make([]key, len(rows))
	for i := 0; i < len(rows) && err == nil; i++ {
		keys[i], err = parseKey(rows[i][0])
	}
	return keys, err
}

func (t *Table) updateHeader(ctx context.Context, conn engine.Conn, at place, assignments string) error {
	_, err := t.runUpkeep(ctx, conn, at, "UPDATE "+at.table+" SET "+assignments+" WHERE id = "+t.dialect.literal(key{}))
	return err
}
