package session

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool/waitqueue"
	"github.com/standfast-db/standfast/internal/session/callerr"
)

var (
	// ErrReleased is the error of a call on a connection that was given back.
	ErrReleased = errors.New("standfast: the connection has been released")
	// ErrPanicked is why a connection is closed after a panic inside the driver.
	ErrPanicked = errors.New("it was closed after a panic")

	errInterrupted = errors.New("it was closed to end an earlier call")
	errNestedBegin = errors.New("standfast: a transaction is already open on this connection")
)

// loss describes a call whose connection was lost.
type loss struct {
	alias string
	host  dsn.Addr
	cause error
	at    time.Time
	// inTx is true inside a transaction, and commit if the call may have committed it.
	inTx, commit bool
	// leftWaiting is true if the connection was sound, and the caller's context has ended the wait
	// for a commit. hint may then say why that took so long.
	leftWaiting bool
	hint        string
	// rolledBack is true if the caller is to be told that none of its transaction stands.
	rolledBack bool
	// noEffect is true if the call certainly had none.
	noEffect bool
	// state is what the caller had left in the session.
	state lostState
	// noHost, if set, is why no suitable host was found afterwards.
	noHost error
	// evidence is what bears on a repeat.
	evidence outcome
}

// judged is an error with the outcome that the session has found for it. A Retry goes by that
// where it has no log of the call.
type judged struct {
	error
	outcome outcome
}

func (e *judged) Unwrap() error { return e.error }

// inDoubt marks the error of a transaction of which a part may have committed.
func inDoubt(err error, class engine.Class) error {
	return &judged{err, outcome{Outcome: engine.Outcome{Reach: engine.Unknown, Class: class}}}
}

// outcome returns that of the call, or of its transaction.
func (l loss) outcome() outcome { return l.outcomeWith(l.err()) }

func (l loss) outcomeWith(f *callerr.Failover) outcome {
	out := l.evidence
	if out.Reach = engine.Unknown; f.NoEffect || l.inTx && !l.commit {
		out.Reach = engine.NoEffect
	}
	out.Err = &judged{f, out}
	return out
}

// undone returns l for a transaction of which nothing stands. A caller who has made a single
// call knows of no transaction, and is told that the call had no effect.
func (l loss) undone(t *transaction) loss {
	l.commit = false
	if t.own != nil {
		l.inTx, l.noEffect = false, t.own.guard == once // a read is in one only when it is repeated
	} else {
		l.rolledBack = t.exactlyOnce
	}
	return l
}

// safeToRetry reports whether the same call may simply be made again. It may not if it counts on state that is gone.
func (l loss) safeToRetry() bool { return l.noEffect && !l.inTx && l.state == nothingLost }

// err returns the failover error for the loss.
func (l loss) err() *callerr.Failover {
	f := &callerr.Failover{State: callerr.StateReconnected, NoEffect: l.safeToRetry(), Causes: []error{failover.ErrReconnected, l.cause}}
	outcome := "the statement may have run"
	switch {
	case l.commit:
		outcome = "the transaction may have committed"
	case l.rolledBack:
		outcome = "the transaction was rolled back; start it again"
	case l.inTx:
		outcome = "start the transaction again"
	case l.noEffect:
		outcome = "the call had no effect"
	}
	if l.inTx {
		f.State, f.Causes[0] = callerr.StateTxUnknown, failover.ErrTxUnknown
	}
	if l.rolledBack {
		f.Causes[0] = failover.ErrRolledBack
	}
	happened := "lost its connection to"
	if l.leftWaiting {
		happened = "stopped waiting for a commit on"
	}
	f.Text = fmt.Sprintf("alias %q %s %s: %v; %s%s", l.alias, happened, l.host.Label(), l.cause, outcome, l.hint)
	if l.state == lockLost {
		f.Text += "; the locks of its session are gone"
	}
	switch {
	case l.noHost != nil:
		l.addNoHost(f)
	case !l.inTx && l.state != lockLost:
		f.Text += "; a host is available again"
	}
	return f
}

// unsettled returns the outcome of a lost commit, with why it could not be settled.
func (l loss) unsettled(why error) outcome {
	if errors.Is(why, failover.ErrFailed) {
		l.noHost = why
		return l.outcome()
	}
	f := l.err()
	f.Text += "; that could not be found out: " + strings.TrimPrefix(why.Error(), "standfast: ")
	for _, ended := range []error{context.Canceled, context.DeadlineExceeded} {
		if errors.Is(why, ended) { // other causes would say that a call had no effect
			f.Causes = append(f.Causes, ended)
		}
	}
	return l.outcomeWith(f)
}

// addNoHost makes f an ErrFailed. It stays an ErrTxUnknown too if it tells of a transaction's outcome.
func (l loss) addNoHost(f *callerr.Failover) {
	if !l.commit && !l.rolledBack {
		f.State, f.Causes = callerr.StateFailed, f.Causes[1:]
	}
	f.Causes = append(f.Causes, failover.ErrFailed)
	if none, ok := errors.AsType[*callerr.Failover](l.noHost); ok {
		f.Text += "; " + none.Text
		f.Causes = append(f.Causes, none.Causes...)
	} else {
		f.Text += fmt.Sprintf("; %v: %v", failover.ErrFailed, l.noHost)
		f.Causes = append(f.Causes, l.noHost)
	}
}

// SafeToRetry reports whether the call that returned err certainly had no effect.
func SafeToRetry(err error) bool {
	// The outermost of our errors decides. pgx's errors have a method of this name
	// too, but they speak of one message only, not of the whole call.
	for ; err != nil; err = errors.Unwrap(err) {
		switch err := err.(type) { //nolint:errorlint // the loop unwraps
		case *callerr.Marked:
			return err.NoEffect
		case *callerr.Failover:
			return err.NoEffect
		case *failfast.TrippedError:
			return true
		}
		if callerr.FromConnect(err) {
			return true
		}
		if err == waitqueue.ErrBusy || err == failfast.ErrTripped { //nolint:errorlint // bare, as from a user's mock
			return true
		}
	}
	return false
}
