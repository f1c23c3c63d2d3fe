package session

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/internal/engine"
)

// ownTx is a transaction that the session has put around a single call.
type ownTx struct {
	guard   guard
	session engine.Session // of a write
}

// inOwnTx makes one try. The transaction stays open if the call's results do.
func (s *Session) inOwnTx(ctx context.Context, c *call) (out outcome) {
	own := &ownTx{guard: c.guard}
	begin := call{op: engine.Op{Kind: engine.Begin, TxOptions: driver.TxOptions{ReadOnly: c.guard == read}}}
	if c.guard == read {
		out = s.send(ctx, &begin)
	} else {
		out = s.attempt(ctx, &begin, func() (err error) {
			if err = s.openTable(ctx); err == nil {
				own.session, err = s.link.BeginOwn(ctx)
			}
			return err
		})
	}
	if out.Err != nil {
		return out
	}
	s.startTx(ctx, &begin, own)
	if out = s.send(ctx, c); out.Err == nil && c.Open {
		return out
	}
	return s.endOwnTx(ctx, out.Err == nil, out)
}

// endOwnTx commits a call that has run to its end, and otherwise rolls back. It returns the
// failure of a write's commit, or else out.
func (s *Session) endOwnTx(ctx context.Context, ranToEnd bool, out outcome) outcome {
	end := call{op: engine.Op{Kind: engine.Rollback}, dispensable: true} // the caller knows of no transaction
	switch {
	case ranToEnd && s.tx.own.guard == once:
		if committed := s.commit(ctx, &call{op: engine.Op{Kind: engine.Commit}}); committed.Err != nil {
			return committed
		}
		if out.Err != nil {
			out.Reach = engine.Unknown // it has failed, and yet stands
		}
		return out
	case ranToEnd && s.tx.state == txOpen: // a function in a read may have sent a notification
		end.op.Kind = engine.Commit
	}
	s.rollback(ctx, &end)
	return out
}

func (c *call) repeatsRead() bool { return c.guard == read && c.firstErr != nil }

// conclude returns what the caller is told for the last outcome of c. A repeated read may have
// run the first time, so its error must not promise that nothing has happened.
func (c *call) conclude(out outcome) outcome {
	if out.Err == nil || !c.repeatsRead() {
		return out
	}
	// A read-only error means that a function in it writes, and may have done so.
	if out.Class == engine.ReadOnly || errors.Is(out.Err, failfast.ErrTripped) {
		out.Err = c.firstErr
	}
	out.Err, out.Reach = ownError(out.Err), engine.Unknown
	return out
}
