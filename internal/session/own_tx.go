package session

import (
	"cmp"
	"context"
	"database/sql/driver"

	"github.com/standfast-db/standfast/internal/engine"
)

// ownTx is a transaction that the session has put around a single call.
type ownTx struct {
	driver.Tx
	guard   Guard
	session engine.Session // of a write
}

// inOwnTx makes one attempt. The transaction stays open if the call is left streaming.
func (s *Session) inOwnTx(ctx context.Context, c *Call, run func(engine.Conn) error) error {
	own := &ownTx{guard: c.Guard}
	// Without the value, a call inside the function of RunTx would pass for its transaction.
	err := s.Begin(withoutOutcome(ctx), TxOptions{ReadOnly: c.Guard == Repeat}, func(conn engine.Conn) (err error) {
		if c.Guard == Once {
			own.Tx, own.session, err = conn.BeginOwn(ctx, c.HasArgs)
		} else {
			own.Tx, err = conn.Begin(ctx, driver.TxOptions{ReadOnly: true})
		}
		return err
	})
	if err != nil {
		return err
	}
	s.tx.own, c.Streaming, c.consumed = own, false, false
	if err = s.Do(ctx, c, run); err == nil && c.Streaming {
		return nil
	}
	return s.endOwnTx(ctx, err == nil, err)
}

func withoutOutcome(ctx context.Context) context.Context {
	if ctx.Value(outcomeKey{}) == nil {
		return ctx
	}
	return context.WithValue(ctx, outcomeKey{}, nil)
}

// endOwnTx commits a call that has run to its end, and otherwise rolls back. It returns the
// error of a write's commit, or else err.
func (s *Session) endOwnTx(ctx context.Context, ranToEnd bool, err error) error {
	own := s.tx.own
	end := own.Rollback
	switch {
	case ranToEnd && own.guard == Once:
		return cmp.Or(s.Commit(ctx, own.Commit, own.Rollback), err)
	case ranToEnd && s.tx.state == txOpen: // a function in a read may have sent a notification
		end = own.Commit
	}
	_ = s.rollback(ctx, &Call{Kind: Cleanup, dispensable: true}, end) // the caller knows of no transaction
	return err
}

// Finish notes that the results of c have been closed, and returns the error that the
// caller gets. err is the driver's.
func (s *Session) Finish(ctx context.Context, c *Call, r Results, err error) error {
	s.StopReading(r)
	if c.Guard != Unguarded && !c.Streaming { // they were held, and the call is over
		return err
	}
	if err != nil {
		err = s.readFailed(ctx, c, err)
	}
	s.publishWrites()
	if c.Guard == Unguarded || s.tx.own == nil {
		return err
	}
	// An error of the caller's own, as from a Scan, would not have stopped the plain driver's commit.
	callersOwn := !s.link.Broken() && !s.link.TxFailed() && s.link.Classify(err) == engine.Client
	switch err = s.endOwnTx(ctx, err == nil || callersOwn, err); {
	case c.Guard == Once:
		return err
	case s.source.Classify(err) == engine.ReadOnly:
		return c.firstErr
	}
	return ownError(err) // it may have run the first time
}
