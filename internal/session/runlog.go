package session

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"

	"github.com/standfast-db/standfast/internal/engine"
)

// runLog is what the sessions note for an InTx or a Retry. It travels in the context, through
// database/sql and any library above that. Methods that sessions call do nothing on a nil log.
type runLog struct {
	// outer is that of a Retry around this one. It is told all that this one is.
	outer *runLog
	// bindsTx is true for InTx, whose context bounds the whole transaction in the pgx view too.
	bindsTx bool
	over    atomic.Bool // its context may outlive it

	mu    sync.Mutex // guards the fields below
	tries tries
	// standing counts the transactions and single statements that may have committed something.
	standing int
	sawTx    bool
	// lost is the latest loss since the latest transaction began.
	lost outcome
	// panicked is the value of a panic that is to be raised again.
	panicked any
}

type logKey struct{}

// logOf returns nil outside InTx and Retry.
func logOf(ctx context.Context) *runLog {
	if l, ok := ctx.Value(logKey{}).(*runLog); ok && !l.over.Load() {
		return l
	}
	return nil
}

func (l *runLog) outermost() *runLog {
	for l != nil && l.outer != nil {
		l = l.outer
	}
	return l
}

func (l *runLog) note(change func(*runLog)) {
	for ; l != nil; l = l.outer {
		l.mu.Lock()
		change(l)
		l.mu.Unlock()
	}
}

// track notes whether a transaction or statement may stand. counted is its own record of that.
func (l *runLog) track(counted *bool, mayStand bool) {
	switch {
	case mayStand && !*counted:
		l.note(func(l *runLog) { l.standing++ })
	case !mayStand && *counted:
		l.note(func(l *runLog) { l.standing-- })
	}
	*counted = mayStand
}

// report notes what a caller has been told. txLog is that of the transaction which was open
// before the call. Such a transaction tracks its statements itself.
func (s *Session) report(ctx context.Context, txLog *runLog, c *call, out outcome) {
	log, lost := cmp.Or(txLog, s.tx.log), out.Loss.Lost()
	if log == nil && (lost || c.op.MayWrite()) {
		log = logOf(ctx)
		log.track(&c.stands, c.op.MayWrite() && (out.Reach == engine.Done || out.Reach == engine.Unknown))
	}
	if lost {
		log.note(func(l *runLog) { l.lost = out })
	}
}

// HoldPanic is to be deferred. In a transaction of InTx or Retry it turns a panic into *err, and
// leaves it to them to raise once the transaction has been rolled back. Elsewhere it does nothing.
func (s *Session) HoldPanic(err *error) {
	if log := s.tx.log; log != nil && !log.over.Load() {
		if value := recover(); value != nil {
			log.mu.Lock()
			defer log.mu.Unlock()
			if *err = s.tx.err; log.panicked == nil {
				log.panicked = value
			}
		}
	}
}
