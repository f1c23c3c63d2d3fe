package audit

import (
	"cmp"
	"container/list"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/internal/audit/auditsql"
	"github.com/standfast-db/standfast/internal/audit/link"
	"github.com/standfast-db/standfast/internal/audit/spool"
)

var errTimeout = errors.New("no answer within write_timeout")

// Logger writes entries under one name. It is safe for concurrent use.
type Logger struct {
	trail    *Trail
	route    *route
	name     string
	retries  int
	pause    time.Duration
	failFast bool // fail_fast_loggers allows it; the alias must have it too
}

// Log returns nil once the entry is committed in the table, or synced to a
// FailedAudit file from which it will be replayed.
//
// When ctx ends, Log stops waiting for the database and writes to the file. It
// does so even if ctx had ended before the call, so no entry is dropped.
//
// The entry is committed by itself, on a connection of its own. Inside a
// transaction, see [Logger.LogTx].
//
// An error wraps [ErrInvalidEntry] or [ErrClosed], or says why both the
// database and the file failed. In that last case the entry may still reach the
// table. To log it again without doubling it, set its ID yourself.
func (l *Logger) Log(ctx context.Context, e Entry) error {
	err := l.store(ctx, e)
	if err != nil {
		l.trail.failed.Add(1)
	}
	return err
}

func (l *Logger) store(ctx context.Context, e Entry) error {
	stored, err := e.stored(l.name)
	if err != nil {
		return err
	}
	t, r := l.trail, l.route
	if !t.enter() {
		return ErrClosed
	}
	defer t.calls.Done()

	cause := l.deliver(ctx, stored)
	if cause == nil {
		t.written.Add(1)
		r.spooling.Store(false)
		return nil
	}
	if err := t.folder.Append(spool.Record{Entry: *stored, Reason: cause.Error()}); err != nil {
		t.reportUnwritable(err)
		return fmt.Errorf("audit: entry %s is not stored: FailedAudit file: %w; alias %s: %w", stored.ID, err, r.alias, cause)
	}
	t.spooled.Add(1)
	r.needsSeal.Store(true)
	if ctx.Err() == nil && !r.spooling.Swap(true) {
		r.spoolWarning.log(t.log.Warn, "audit entries are going to the FailedAudit file", "alias", r.alias, "folder", t.folder.Path(), "error", cause)
	}
	return nil
}

// delivery is the state of one Log call while it tries to commit its entry.
type delivery struct {
	*Logger
	entry  *spool.Entry
	ticket *list.Element // nil without fail-fast
}

// deliver returns nil when e is committed, or else why it goes to the file.
func (l *Logger) deliver(ctx context.Context, e *spool.Entry) error {
	r, d := l.route, delivery{Logger: l, entry: e}
	if l.failFast && r.State().FailFast {
		d.ticket = r.outage.enter()
		defer func() { r.outage.leave(d.ticket, r.State().Tripped) }()
	}
	for retry := 0; ; retry++ {
		before := r.State()
		err := d.attempt(ctx, before)
		retryable := err != nil && retry != l.retries && d.transient(err)
		if !retryable || !d.waitToRetry(ctx, before) {
			return err
		}
	}
}

func (d delivery) transient(err error) bool {
	return errors.Is(err, failfast.ErrTripped) || errors.Is(err, errTimeout) ||
		errors.Is(err, auditsql.ErrUnconfirmed) || d.route.Transient(err)
}

// mustFailFast reports whether the entry must go to the file now: the alias is
// tripped, and this is not the one entry that keeps its retries.
func (d delivery) mustFailFast(state link.State) bool {
	return state.Tripped && d.ticket != nil && !d.route.outage.keepsRetries(d.ticket)
}

// interrupted returns the reason to stop waiting for an insert, or nil. A trip
// does not by itself end an insert that was sent to a frozen host, so the trail
// has to check.
func (d delivery) interrupted(state link.State) error {
	if isClosed(d.trail.aborted) {
		return errClosing
	}
	if d.mustFailFast(state) {
		return failfast.ErrTripped
	}
	return nil
}

func (d delivery) attempt(ctx context.Context, state link.State) error {
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case state.Tripped:
		return failfast.ErrTripped
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	if !d.route.beginDirect(&directInsert{d, cancel}) {
		return d.insertBatched(ctx, state)
	}
	defer d.route.endDirect()
	if err := d.interrupted(d.route.State()); err != nil { // serve may have missed a change before beginDirect
		return err
	}
	rejected, err := d.route.commit(ctx, []*spool.Entry{d.entry})
	if err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	return rejected[0]
}

// insertBatched queues the entry, and waits for the batch that takes it.
func (d delivery) insertBatched(ctx context.Context, state link.State) error {
	req := d.route.submit(d.entry)
	timeout := time.NewTimer(d.route.timeout)
	defer timeout.Stop()
	var err error
	for err == nil {
		select {
		case err := <-req.done:
			return err
		case <-ctx.Done():
			err = context.Cause(ctx)
		case <-timeout.C:
			err = errTimeout
		case <-d.trail.aborted:
			err = errClosing
		case <-state.Changed:
			state = d.route.State()
			err = d.interrupted(state)
		}
	}
	d.route.withdraw(req)
	return err
}

// waitToRetry waits until the pause between retries is over or the database is
// back, and reports whether to try again. before is the state in which the failed
// attempt began.
func (d delivery) waitToRetry(ctx context.Context, before link.State) bool {
	var pause <-chan time.Time
	for wasDown := !writable(before); ; {
		state := d.route.State()
		switch {
		case d.mustFailFast(state):
			return false
		case !writable(state):
			wasDown = true
		case wasDown || state.Epoch != before.Epoch:
			return true
		}
		if pause == nil {
			pause = time.After(d.pause)
		}
		select {
		case <-pause:
			return true
		case <-ctx.Done():
			return false
		case <-d.trail.closing:
			return false
		case <-state.Changed:
		}
	}
}
