package commits

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
)

const (
	// removeAt is how many markers wait before any is removed.
	removeAt = 128
	// maxRemoved bounds the rows of one statement, and maxPerRound the markers of one Upkeep.
	maxRemoved  = 256
	maxPerRound = 16 * maxRemoved
	// Beyond maxWaiting markers, the rest are left to the sweep.
	maxWaiting = 100_000
)

// backlog is the work that waits for Upkeep. Only a commit adds to it, so a table to which
// nobody writes needs none.
type backlog struct {
	// done are the markers whose callers have been answered.
	done     []key
	sweepDue bool
	// nextSweep is the time from which a commit makes a sweep due.
	nextSweep time.Time
}

func (b *backlog) isDue() bool { return b.sweepDue || len(b.done) >= removeAt }

// noteDone is told of each marker that is no longer needed.
func (t *Table) noteDone(k key) {
	t.mu.Lock()
	defer t.mu.Unlock()
	b := &t.backlog
	if len(b.done) < maxWaiting {
		b.done = append(b.done, k)
	}
	if now := time.Now(); !now.Before(b.nextSweep) {
		b.sweepDue, b.nextSweep = true, now.Add(sweepEvery)
	}
	if b.isDue() {
		select {
		case t.upkeepDue <- struct{}{}:
		default:
		}
	}
}

// UpkeepDue receives a value after a commit that has left work for Upkeep.
func (t *Table) UpkeepDue() <-chan struct{} { return t.upkeepDue }

// NeedsUpkeep reports whether Upkeep has anything to do.
func (t *Table) NeedsUpkeep() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.backlog.isDue()
}

// Upkeep does a bounded part of the work that keeps the table small. Only one call may run at a
// time. link leads to the writer, and has no session state or transaction. The error is that of
// a broken link: after any other, the rows are left to a later sweep.
func (t *Table) Upkeep(ctx context.Context, link *engine.Link) error {
	for _, step := range []struct {
		failure string
		run     func(context.Context, engine.Conn) error
	}{
		{"markers could not be removed from the commit table", t.removeDone},
		{"old rows could not be removed from the commit table", t.sweepIfDue},
	} {
		switch err := step.run(ctx, link.Conn); {
		case err == nil:
		case link.Broken():
			return err
		case t.dialect.isNoTable(err), errors.Is(err, errNoHeader):
			t.forgetServers() // the next transaction makes what is missing
		case link.Classify(err) == engine.SQL:
			t.warn(step.failure, err)
		}
	}
	return nil
}

func (t *Table) removeDone(ctx context.Context, conn engine.Conn) error {
	keys := t.takeDone()
	err := t.remove(ctx, conn, t.known.Load().place, keys)
	if err != nil && conn.Broken() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.backlog.done = append(t.backlog.done, keys...)
	}
	return err
}

// takeDone returns the markers that are to be removed now, if enough are waiting.
func (t *Table) takeDone() (keys []key) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if b := &t.backlog; len(b.done) >= removeAt {
		n := min(len(b.done), maxPerRound)
		keys, b.done = b.done[:n], slices.Clone(b.done[n:])
	}
	return keys
}

func (t *Table) remove(ctx context.Context, conn engine.Conn, at place, keys []key) error {
	for batch := range slices.Chunk(keys, maxRemoved) {
		literals := make([]string, len(batch))
		for i, k := range batch {
			literals[i] = t.dialect.literal(k)
		}
		if _, err := t.runUpkeep(ctx, conn, at, t.dialect.deletion(at.table, literals)); err != nil {
			return err
		}
	}
	return nil
}

func (t *Table) runUpkeep(ctx context.Context, conn engine.Conn, at place, statement string) ([][]string, error) {
	return t.dialect.run(ctx, conn, at, t.dialect.upkeepSettings()+statement)
}
