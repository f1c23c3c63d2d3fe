package audit

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/audit/link"
	"github.com/standfast-db/standfast/internal/audit/spool"
)

// tick is how often background work looks for something to do.
const tick = time.Second

// pingEvery is how often an idle writer is pinged while commits are at risk.
const pingEvery = 2 * time.Second

// watch follows the state of a route's alias until ctx ends.
func (t *Trail) watch(ctx context.Context, r *route) {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	var warned bool
	var failures logThrottle
	for last := r.State(); ctx.Err() == nil; {
		state := r.State()
		if !state.Tripped {
			r.outage.clear()
		}
		if writable(state) {
			if !writable(last) || state.Epoch != last.Epoch {
				signal(t.replayer.wake)
			}
			if err := t.resend(ctx, r, r.recent.takeAtRisk(state)); err != nil {
				failures.log(t.log.Error, "audit entries wait in memory to be sent again", "alias", r.alias, "error", err)
			}
		}
		if r.recent.expire(state) > 0 && !warned {
			warned = true
			t.log.Warn("resend_memory holds less than resend_window at this rate of audit entries", "alias", r.alias)
		}
		if writable(state) && r.recent.needsPing(pingEvery) {
			_ = r.pingWriter(ctx) // after a failure the pool checks the host, and State shows the result
		}
		last = state
		select {
		case <-ctx.Done():
		case <-ticker.C:
		case <-state.Changed:
		}
	}
}

// flushWindow runs at Close. It resends the commits that a failover may have lost
// or, if the writer is down, writes the whole window to the file. It reports
// whether the writer is up.
func (t *Trail) flushWindow(ctx context.Context, r *route) (bool, error) {
	// If ctx has ended there is no time for a ping, so trust the pool's state.
	shouldPing := ctx.Err() == nil && writable(r.State()) && r.recent.needsPing(0)
	pingFailed := shouldPing && r.pingWriter(ctx) != nil
	state := r.State()
	if pingFailed || !writable(state) {
		return false, t.spoolAgain(r, r.recent.takeAtRisk(link.State{}), errDown)
	}
	return true, t.resend(ctx, r, r.recent.takeAtRisk(state))
}

// resend inserts commits again. Those that the database does not take go to the file.
func (t *Trail) resend(ctx context.Context, r *route, commits []commit) error {
	var refused []commit
	var cause error
	for len(commits) > 0 {
		if !writable(r.State()) {
			cause = errDown
			break
		}
		var b batch
		for len(b.entries) < len(commits) && b.add(commits[len(b.entries)].entry, batchEntries) {
		}
		rejected, err := r.commit(ctx, b.entries)
		if err != nil {
			cause = err
			break
		}
		t.resent.Add(int64(len(b.entries) - len(rejected)))
		for i, err := range rejected {
			refused, cause = append(refused, commits[i]), err
		}
		commits = commits[len(b.entries):]
	}
	return t.spoolAgain(r, append(refused, commits...), cause)
}

// spoolAgain writes commits to the file, or failing that back to the window.
func (t *Trail) spoolAgain(r *route, commits []commit, cause error) error {
	for len(commits) > 0 {
		var records []spool.Record
		for _, c := range commits[:min(len(commits), batchEntries)] {
			records = append(records, spool.Record{Entry: *c.entry, Reason: "committed, but a failover may have lost it: " + cause.Error()})
		}
		if err := t.folder.Append(records...); err != nil {
			r.recent.restore(slices.Clone(commits))
			return fmt.Errorf("audit: %d recent entries may be lost in a failover of alias %s: %w", len(commits), r.alias, err)
		}
		r.needsSeal.Store(true)
		commits = commits[len(records):]
	}
	return nil
}
