package routing

import (
	"errors"
	"fmt"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/roster"
)

// failure is what calls return.
type failure struct {
	state  string
	text   string
	safe   bool
	causes []error
}

func (f *failure) Error() string     { return "standfast: " + f.text + " (SQLSTATE " + f.state + ")" }
func (f *failure) Unwrap() []error   { return f.causes }
func (f *failure) SQLState() string  { return f.state }
func (f *failure) SafeToRetry() bool { return f.safe }

// Lost returns the error of a call whose connection was lost.
func Lost(l roster.Loss) error {
	f := &failure{state: "08S02", safe: l.Harmless && !l.InTx, causes: []error{failover.ErrReconnected, l.Cause}}
	outcome := "the statement may have run"
	switch {
	case l.Commit:
		outcome = "the transaction may have committed"
	case l.InTx:
		outcome = "start the transaction again"
	case l.Harmless:
		outcome = "the call had no effect"
	}
	if l.InTx {
		f.state, f.causes[0] = "08007", failover.ErrTxUnknown
	}
	f.text = fmt.Sprintf("alias %q lost its connection to %s: %v; %s", l.Alias, l.Host, l.Cause, outcome)
	switch {
	case l.NoHost == nil && !l.InTx:
		f.text += "; a host is available again"
	case l.NoHost != nil:
		if !l.Commit {
			f.state, f.causes = "08001", f.causes[1:]
		}
		f.causes = append(f.causes, failover.ErrFailed)
		if none, ok := errors.AsType[*failure](l.NoHost); ok {
			f.text += "; " + none.text
			f.causes = append(f.causes, none.causes...)
		} else {
			f.text += fmt.Sprintf("; %v: %v", failover.ErrFailed, l.NoHost)
			f.causes = append(f.causes, l.NoHost)
		}
	}
	return f
}

// noHost returns the error of a call that has sent nothing. ended is the error
// of its context, if that is why it gave up.
func noHost(pool string, mode failover.Mode, hosts []roster.Host, ended error) *failure {
	f := &failure{state: "08001", safe: true, causes: []error{failover.ErrFailed}}
	f.text = fmt.Sprintf("pool %q has no suitable host", pool)
	if mode != "" {
		f.text += " for " + string(mode)
	}
	if ended != nil {
		f.text += fmt.Sprintf(" (%v)", ended)
		f.causes = append(f.causes, ended)
	}
	problems := roster.Problems(hosts)
	f.text += ": " + problems.Error()
	f.causes = append(f.causes, problems)
	return f
}
