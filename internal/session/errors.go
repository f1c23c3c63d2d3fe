package session

import (
	"errors"
	"fmt"

	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/callerr"
	"github.com/standfast-db/standfast/internal/dsn"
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
	// inTx is true inside a transaction, and commit if the call may have committed it.
	inTx, commit bool
	// noEffect is true if the call certainly had none.
	noEffect bool
	// noHost, if set, is why no suitable host was found afterwards.
	noHost error
}

// err returns the failover error for the loss.
func (l loss) err() error {
	f := &callerr.Failover{State: callerr.StateReconnected, NoEffect: l.noEffect && !l.inTx, Causes: []error{failover.ErrReconnected, l.cause}}
	outcome := "the statement may have run"
	switch {
	case l.commit:
		outcome = "the transaction may have committed"
	case l.inTx:
		outcome = "start the transaction again"
	case l.noEffect:
		outcome = "the call had no effect"
	}
	if l.inTx {
		f.State, f.Causes[0] = callerr.StateTxUnknown, failover.ErrTxUnknown
	}
	f.Text = fmt.Sprintf("alias %q lost its connection to %s: %v; %s", l.alias, l.host, l.cause, outcome)
	switch {
	case l.noHost != nil:
		l.addNoHost(f)
	case !l.inTx:
		f.Text += "; a host is available again"
	}
	return f
}

// addNoHost makes f an ErrFailed. A lost commit stays an ErrTxUnknown too.
func (l loss) addNoHost(f *callerr.Failover) {
	if !l.commit {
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
	}
	return false
}
