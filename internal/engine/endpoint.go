package engine

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/wire"
)

// maxSilent bounds the silent servers that are remembered.
const maxSilent = 64

// Endpoint is one address, with what its connections have shown of the servers there. Behind a
// proxy those can be several. It is safe for concurrent use.
type Endpoint struct {
	// PoolerTimeout is how long a pooler may queue a statement. Set it before the first Dial.
	PoolerTimeout time.Duration

	addr    dsn.Addr
	accepts atomic.Bool
	denials denials

	mu sync.Mutex // guards the fields below
	// latest is what the latest connection or probe has found, and movedAt when that was first another run.
	latest struct {
		bootID         string
		direct, pooled bool
	}
	movedAt time.Time
	// queuedInMove is true if that run has answered a question from well before.
	queuedInMove bool
	// silent lists the BootIDs of the servers whose last sign was an unanswered question.
	silent []string
	// slowLogin is how long a login has taken that the timeout did not allow for. It
	// is zero again after a login that was in time.
	slowLogin time.Duration
	loginAt   time.Time // of the last login that was in time
	// crashedRun has been the last to tell a session that it ends it because of a crash, at crashedAt.
	crashedRun string
	crashedAt  time.Time
}

// NewEndpoint returns the endpoint of addr.
func NewEndpoint(addr dsn.Addr) *Endpoint { return &Endpoint{addr: addr} }

// DialOptions say how to connect.
type DialOptions struct {
	Driver Driver
	// Guard may be nil.
	Guard   wire.Guard
	Timeout time.Duration
	// As, if not nil, logs in with the credentials of that account, and fetches none.
	As *Account
	// Patient waits for many times Timeout. That shows whether a server which accepts connections
	// and says nothing is only slow to, as one that wakes from sleep or looks its clients up in
	// DNS. If so, later connects allow for that.
	Patient bool
	// MayWake is like Patient, but only once the connection has been accepted. It is for a
	// database that may be asleep.
	MayWake bool
	// MayQueue lets the first query wait for PoolerTimeout, unless the address is known to have no pooler.
	MayQueue bool
	// ForCaller tries credentials that have been denied. Without it that happens only rarely.
	ForCaller bool
}

// Dial connects, and probes the server. The error is a *Refusal if the host is alive.
func (e *Endpoint) Dial(ctx context.Context, o DialOptions) (Link, Report, error) {
	link := Link{Transport: wire.New(o.Guard), Endpoint: e, driver: o.Driver}
	if e.addr.IP != dsn.AnyIP {
		link.Transport.Pin(e.addr.Host, e.addr.IP)
	}
	began := time.Now()
	o.ForCaller = e.denials.takeAllowance() || o.ForCaller
	report, err := link.open(ctx, &patience{endpoint: e, options: o, timeout: e.allowance(o), began: began})
	e.accepts.Store(link.Transport.Connected())
	if err != nil {
		if link.Drop(err); link.Transport.NeedsIP() {
			err = ErrNeedsIP
		}
		return Link{}, Report{}, err
	}
	if link.bootID = report.BootID; e.PoolerTimeout > 0 && link.Session().ID == 0 {
		link.fence = new(atomic.Pointer[fence])
	}
	e.NoteSilence(report.BootID, false)
	e.NoteAnswer(report.BootID, began)
	e.noteLogin(&link, began, o)
	return link, report, nil
}

// AcceptsConnects reports whether the latest Dial has opened a socket, whatever came of that.
func (e *Endpoint) AcceptsConnects() bool { return e.accepts.Load() }

// allowance returns the timeout of a connect, which is longer if logins are known to need it.
func (e *Endpoint) allowance(o DialOptions) time.Duration {
	if o.Patient {
		return patienceFactor * o.Timeout
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	return max(o.Timeout, 2*e.slowLogin)
}

// Pooled reports whether the latest connection has led through a pooler.
func (e *Endpoint) Pooled() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.latest.pooled
}

func (e *Endpoint) mayBePooler() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return !e.latest.direct
}

// movedSince reports whether the address has been found to lead to another run of a server since a time.
func (e *Endpoint) movedSince(since time.Time) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.movedAt.After(since)
}

// noteLogin takes in a login that worked.
func (e *Endpoint) noteLogin(link *Link, began time.Time, o DialOptions) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.latest.pooled, e.latest.direct = link.pooled(), !link.pooled()
	switch took := time.Since(began); {
	case took < o.Timeout:
		e.slowLogin, e.loginAt = 0, time.Now()
	case o.Patient && e.loginAt.Before(began): // a server that has just thawed answers the others too
		e.slowLogin = took
	}
}

// NoteSilence records whether a run of a server has left its latest question unanswered.
func (e *Endpoint) NoteSilence(boot string, silent bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.silent = slices.DeleteFunc(e.silent, func(other string) bool { return other == boot })
	if silent {
		e.silent = append(e.silent[max(0, len(e.silent)-maxSilent+1):], boot)
	}
}

// FellSilent returns what NoteSilence has recorded last.
func (e *Endpoint) FellSilent(boot string) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return slices.Contains(e.silent, boot)
}

func (e *Endpoint) noteCrash(boot string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.crashedRun, e.crashedAt = boot, time.Now()
}

// HeardOfCrash reports whether any connection to a run of a server has been told of a crash since a time.
func (e *Endpoint) HeardOfCrash(boot string, since time.Time) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.crashedRun == boot && !e.crashedAt.Before(since)
}
