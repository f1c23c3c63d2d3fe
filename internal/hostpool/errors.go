package hostpool

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
)

// ErrReroute means that the caller got no connection, through no fault that it
// should report. It should choose a host again, which may be the same one.
var ErrReroute = errors.New("choose a host again")

// ConnectError is a failed connect that waiting would not mend. Another host may
// not share it.
type ConnectError struct {
	Addr dsn.Addr
	// Err is an *engine.Refusal if the host is alive. Otherwise the pool cannot
	// reach the host although the monitor can, so no failover will come.
	Err error
}

func (e *ConnectError) Error() string { return e.Addr.Label() + ": " + e.Err.Error() }
func (e *ConnectError) Unwrap() error { return e.Err }

// TimeoutError ends a wait whose deadline has passed, whose context has ended, or whose
// caller has too little time left for a call.
type TimeoutError struct {
	Addr dsn.Addr
	// Connecting is true if the caller was waiting for a dial, and not for a
	// connection to be released.
	Connecting bool
	// Unreachable is true if, moreover, the host is unusable or has failed to answer a connect.
	Unreachable bool
	// Silent is true if, moreover, a probe of the host is overdue.
	Silent bool
	// TooLate is true if the caller's deadline is too near for a call.
	TooLate bool
	// InUse counts the connections that are lent or being stopped, and Holders counts
	// them by the borrower's name.
	InUse   int
	Holders map[string]int
	// Reserved counts those that are kept free for a reserve.
	Reserved int
	// ConnectErr is the error of the last connect, if that failed.
	ConnectErr error
}

func (e *TimeoutError) Error() string { return "no connection to " + e.Addr.Label() + " in time" }

// HeldBy names the borrowers with their counts, the largest first, and any reserve that is unused.
func (e *TimeoutError) HeldBy() string {
	names := slices.SortedFunc(maps.Keys(e.Holders), func(a, b string) int {
		return cmp.Or(e.Holders[b]-e.Holders[a], strings.Compare(a, b))
	})
	for i, name := range names {
		names[i] = fmt.Sprintf("%s (%d)", name, e.Holders[name])
	}
	text := cmp.Or(strings.Join(names, ", "), "nobody")
	if e.Reserved > 0 {
		text += fmt.Sprintf(", and a reserve keeps %d free", e.Reserved)
	}
	return text
}

// timeoutError describes the pool to a waiter who gets no connection. p.mu is held.
func (p *Pool) timeoutError(connecting bool) *TimeoutError {
	err := &TimeoutError{Addr: p.cfg.Addr, Connecting: connecting, Holders: map[string]int{}, ConnectErr: p.dials.lastErr}
	for c := range p.conns {
		if c.holder != nil {
			err.Holders[c.holder.Name()]++
			err.InUse++
		}
	}
	err.Reserved = p.unusedReserves()
	unanswered := !p.host.State.Usable() || !engine.Answered(p.dials.lastErr)
	err.Unreachable, err.Silent = connecting && unanswered, connecting && p.Unresponsive()
	return err
}
