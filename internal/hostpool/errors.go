package hostpool

import (
	"errors"

	"github.com/standfast-db/standfast/internal/dsn"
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

func (e *ConnectError) Error() string { return e.Addr.String() + ": " + e.Err.Error() }
func (e *ConnectError) Unwrap() error { return e.Err }

// TimeoutError ends a wait whose deadline has passed or whose context has ended.
type TimeoutError struct {
	Addr dsn.Addr
	// Connecting is true if the caller was waiting for a dial, and not for a
	// connection to be released.
	Connecting bool
	// InUse counts the connections that are lent, and Holders counts them by the
	// borrower's name.
	InUse   int
	Holders map[string]int
	// ConnectErr is the error of the last connect, if that failed.
	ConnectErr error
}

func (e *TimeoutError) Error() string { return "no connection to " + e.Addr.String() + " in time" }

// timeoutError describes the pool to a waiter who gives up. p.mu is held.
func (p *Pool) timeoutError() *TimeoutError {
	err := &TimeoutError{Addr: p.cfg.Addr, InUse: int(p.inUse.Load()), Holders: map[string]int{}, ConnectErr: p.dials.lastErr}
	for c := range p.conns {
		if c.holder != nil {
			err.Holders[c.holder.Name()]++
		}
	}
	dialling := p.dials.running > 0 && p.dials.lastErr == nil
	err.Connecting = dialling || len(err.Holders) == 0
	return err
}
