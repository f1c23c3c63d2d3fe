package engine

import (
	"context"
	"errors"
	"net"
	"slices"
	"time"
)

const (
	// maxSpares bounds the servers behind one address to which a connection is kept.
	maxSpares = 4
	// maxSpareDials bounds the connects with which one call looks for its server.
	maxSpareDials = 16
	// maxRefused bounds the former credentials that are remembered.
	maxRefused = 16
)

var (
	// ErrRunEnded means that the run of the server is over, and all its sessions with it.
	ErrRunEnded   = errors.New("the server has restarted")
	errNotReached = errors.New("no new connection has led to the same server")
)

// Spares are connections beside a pool's own, on which a statement that runs in the pool can
// be killed. There is none until one is needed, and then one for each server. It is safe for
// concurrent use.
type Spares struct {
	endpoint *Endpoint
	options  DialOptions

	turn   chan struct{} // a lock, whose wait can end with a context; it guards the fields below
	open   []spare       // the most recently used last
	usedAt time.Time
	closed bool
	// refused are former accounts that could not log in. More tries could lock them.
	refused []Account
}

// Target is the connection whose session is to be ended.
type Target struct {
	Report
	Account Account
}

type spare struct {
	Link
	report Report
}

// NewSpares returns a set that has no connection yet.
func NewSpares(endpoint *Endpoint, options DialOptions) *Spares {
	return &Spares{endpoint: endpoint, options: options, turn: make(chan struct{}, 1)}
}

// To returns the way to the run of a server that target is on.
func (s *Spares) To(target Target) Aside {
	return func(ctx context.Context, use func(Conn) error) error {
		select {
		case s.turn <- struct{}{}:
			defer func() { <-s.turn }()
		case <-ctx.Done():
			return ctx.Err()
		}
		if s.closed {
			return net.ErrClosed
		}
		s.usedAt = time.Now()
		return s.run(ctx, target, use)
	}
}

func (s *Spares) run(ctx context.Context, target Target, use func(Conn) error) error {
	for range maxSpareDials {
		c, err := s.take(ctx, target)
		if err != nil {
			return err
		}
		switch {
		case c.report.SameRun(target.Report):
			var useErr error
			_ = c.Within(ctx, s.options.Timeout, func(context.Context) error { // a failure breaks the link
				useErr = use(c.Conn)
				return useErr
			})
			if s.keep(c) || ctx.Err() != nil {
				return useErr
			}
		case c.report.SameServer(target.Report):
			s.keep(c)
			return ErrRunEnded
		default: // a balancer has chosen another server
			s.keep(c)
		}
	}
	return errNotReached
}

// take removes the connection to target's run from the set, or opens one to its address.
//
// As a rule a user may end only its own sessions. So if the pool's user has changed since target
// was opened, it logs in as target did. If that fails, the present user may still have the right.
func (s *Spares) take(ctx context.Context, target Target) (spare, error) {
	suits := func(c spare) bool { return c.Account.User == target.Account.User || s.wasRefused(target.Account) }
	if i := slices.IndexFunc(s.open, func(c spare) bool { return c.report.SameRun(target.Report) && suits(c) }); i >= 0 {
		c := s.open[i]
		s.open = slices.Delete(s.open, i, i+1)
		return c, nil
	}
	present, err := s.dial(ctx, target.Report, nil)
	if err != nil || suits(present) {
		return present, err
	}
	former, err := s.dial(ctx, target.Report, target.Account.credentials)
	if err == nil {
		present.Hangup()
		return former, nil
	}
	if Refused(err) && !RefusedAsFull(err) {
		s.refused = append(s.refused[max(0, len(s.refused)-maxRefused+1):], target.Account)
	}
	return present, nil
}

func (s *Spares) wasRefused(a Account) bool {
	return slices.ContainsFunc(s.refused, func(r Account) bool { return r.User == a.User && *r.credentials == *a.credentials })
}

func (s *Spares) dial(ctx context.Context, server Report, as *Credentials) (spare, error) {
	options := s.options
	options.Via, options.as = server.Via, as
	link, report, err := s.endpoint.Dial(ctx, options)
	return spare{link, report}, err
}

// keep adds c to the set, and reports whether it still works.
func (s *Spares) keep(c spare) bool {
	if c.Broken() {
		c.Drop(net.ErrClosed)
		return false
	}
	old := slices.IndexFunc(s.open, func(other spare) bool { return other.report.SameServer(c.report) })
	if old < 0 && len(s.open) == maxSpares {
		old = 0
	}
	if old >= 0 {
		s.open[old].Hangup()
		s.open = slices.Delete(s.open, old, old+1)
	}
	s.open = append(s.open, c)
	return true
}

// Trim closes the connections if they have been unused for the given time.
func (s *Spares) Trim(unused time.Duration) {
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
		if time.Since(s.usedAt) >= unused {
			s.hangUp()
		}
	default:
	}
}

// Close waits for the call under way, closes the connections, and opens no more.
func (s *Spares) Close() {
	s.turn <- struct{}{}
	defer func() { <-s.turn }()
	s.closed = true
	s.hangUp()
}

func (s *Spares) hangUp() {
	for _, c := range s.open {
		c.Hangup()
	}
	s.open = nil
}
