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
	// standing counts the transactions and single statements that may have committed a write, or may yet do so.
	standing int
	sawTx    bool
	// lost is the latest loss since the latest transaction began.
	lost outcome
	// panicked is the value of a panic that is to be raised again.
	panicked any
}

type logKey struct{}

// logOf returns that of the innermost InTx or Retry which has not returned, or nil.
func logOf(ctx context.Context) *runLog {
	l, _ := ctx.Value(logKey{}).(*runLog)
	for l != nil && l.over.Load() {
		l = l.outer
	}
	return l
}

// lend returns the tries for a call under l. A nil log gives it that many repeats.
func (l *runLog) lend(repeats int) tries {
	if l == nil {
		return tries{left: repeats}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.tries
}

// takeBack takes in the tries that such a call has left.
func (l *runLog) takeBack(t tries) {
	l.note(func(l *runLog) {
		l.tries = tries{min(l.tries.left, t.left), l.tries.crashed || t.crashed, l.tries.maybeKilled || t.maybeKilled}
	})
}

func (l *runLog) end() {
	l.over.Store(true)
	l.outer.takeBack(l.lend(0))
}

func (l *runLog) note(change func(*runLog)) {
	for ; l != nil; l = l.outer {
		l.mu.Lock()
		change(l)
		l.mu.Unlock()
	}
}

// track adds a transaction or statement to standing, or takes it off. counted is its own record of which.
func (l *runLog) track(counted *bool, mayStand bool) {
	switch {
	case mayStand && !*counted:
		l.note(func(l *runLog) { l.standing++ })
	case !mayStand && *counted:
		l.note(func(l *runLog) { l.standing-- })
	}
	*counted = mayStand
}

// join finds the log for c. A write outside a transaction counts from before it is sent. A
// transaction with a log tracks its statements itself.
func (c *call) join(ctx context.Context, t *transaction) {
	if c.log = t.log; c.log == nil && c.op.MayWrite() {
		c.log = logOf(ctx)
		c.log.track(&c.counted, true)
	}
}

// report notes what the caller of c is told.
func (c *call) report(ctx context.Context, out outcome) {
	if out.Reach == engine.NothingSent || out.Reach == engine.NoEffect {
		c.log.track(&c.counted, false)
	}
	if out.Loss.Lost() {
		cmp.Or(c.log, logOf(ctx)).note(func(l *runLog) { l.lost = out })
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
