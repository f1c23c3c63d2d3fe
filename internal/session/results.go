package session

import (
	"context"
	"errors"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/held"
)

var errRowsOpen = errors.New("standfast: the connection is busy: close the open rows or batch first")

// Results are the rows or the batch of a call, which lasts until they are closed. A view reads
// the driver's own from the fields of [engine.Result], and brings their errors here.
type Results struct {
	call
	session *Session
	ctx     context.Context
	closed  bool
	err     error
}

// Open makes a Query or a Batch. The caller provides r, so that it need not be allocated by
// itself. After an error r is closed.
func (s *Session) Open(ctx context.Context, op engine.Op, r *Results) error {
	*r = Results{call: call{op: op}, session: s, ctx: ctx}
	err := errRowsOpen // pgx would send nothing either, but say so only when the batch is read
	if op.Kind != engine.Batch || s.reading == nil {
		err = s.run(ctx, &r.call)
	}
	switch {
	case err != nil && !held.ShowBefore(r.Batch, err):
		r.closed, r.err = true, err
		s.endIfSingle()
	case r.Open:
		s.reading = r
		if r.op.HasCallbacks() { // as in onConn, now that the rest is no longer held
			s.CloseIfInterrupted()
		}
	}
	return r.err
}

// Closed reports whether the results have been closed, which the loss of their connection does too.
func (r *Results) Closed() bool { return r.closed }

// Err returns the error with which they were closed.
func (r *Results) Err() error { return r.err }

// CommitsAtClose reports whether they are those of a write that Close may have to commit.
func (r *Results) CommitsAtClose() bool { return r.guard == once }

// Check returns the caller's error for what the driver has said to a step in reading, which may
// be nil. An error closes the results, unless it concerns only one statement of a batch.
func (r *Results) Check(err error) error {
	switch s := r.session; {
	case err == nil && !r.closed:
		s.publishWrites() // the result may have been that of a COMMIT
		return nil
	case r.err != nil:
		return r.err
	case r.closed, !r.Open:
		return err
	case r.op.Kind == engine.Batch && !s.link.Broken() && s.link.Classify(err) != engine.ReadOnly:
		return err
	}
	_ = r.Result.Close() // it would repeat err
	r.closed = true
	return r.finish(err)
}

// Close closes the driver's results, and ends the call.
func (r *Results) Close() error {
	if r.closed {
		return r.err
	}
	s := r.session
	if r.closed = true; !r.Open { // they were held, and the call is over
		defer s.endIfSingle() // also if a callback panics
		r.err = ownError(r.Result.Close())
		return r.err
	}
	if r.op.Kind == engine.Query {
		return r.closeRows()
	}
	r.err = ErrPanicked // unless the callbacks return
	s.stopReading(r)
	return r.finish(s.protect(&r.call, r.Result.Close))
}

// closeRows is Close for open rows. The driver reads the rest of them, and may lose its connection in that.
func (r *Results) closeRows() error {
	failedBefore := r.PgxRows != nil && r.PgxRows.Err() != nil // which a replay must not hide
	err := r.Result.Close()
	for r.closed = false; !failedBefore && r.Resume(err); {
		err = r.Result.Close()
	}
	if r.closed {
		return r.err
	}
	r.closed = true
	return r.finish(err)
}

// finish ends a call whose results have been open until now. err is the driver's.
func (r *Results) finish(err error) error {
	s := r.session
	defer s.endIfSingle()
	s.stopReading(r)
	s.noteActivity(false)
	var out outcome
	switch {
	case err == nil:
	case s.tx.state.failed(): // another call of the session has met the loss first
		out = failure(s.tx.err, s.tx.reach())
	case s.lease == nil:
		out = failure(err, engine.Unknown)
	default:
		out = s.failed(r.ctx, &r.call, err)
	}
	s.publishWrites()
	switch {
	case r.guard != unguarded && s.tx.own != nil:
		// An error of the caller's own, as from a Scan, would not have stopped the plain driver's commit.
		callersOwn := !s.link.Broken() && !s.link.TxFailed() && out.Class == engine.Client
		out = s.endOwnTx(r.ctx, err == nil || callersOwn, out)
	case r.PgxTx != nil && s.tx.managed() && !s.link.InTx(): // the batch has failed to begin it, or has ended it too
		s.endTx(r.ctx)
	}
	out = r.conclude(out)
	r.report(r.ctx, out)
	r.err = out.Err
	return r.err
}

func (s *Session) stopReading(r *Results) {
	if s.reading == r {
		s.reading = nil
	}
}

// interruptReading closes the open results, because their connection is gone.
func (s *Session) interruptReading(reason error) {
	if r := s.reading; r != nil {
		_ = r.Result.Close()
		r.closed, r.err, s.reading = true, reason, nil
	}
}
