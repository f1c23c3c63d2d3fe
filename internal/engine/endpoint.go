package engine

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/wire"
)

// Role is the kind of server that a connect looks for among the addresses of a name.
type Role int

// The roles.
const (
	AnyRole Role = iota
	WriterRole
	ReaderRole
)

func (r Role) suits(report Report) bool { return r == AnyRole || report.Writer == (r == WriterRole) }

// Endpoint is one host of a URL, with what connects have shown about the addresses
// behind its name. The monitors and the pool of that host share it. It is safe for
// concurrent use.
type Endpoint struct {
	addr   dsn.Addr
	lookup func(ctx context.Context, host string) ([]string, error)

	mu        sync.Mutex // guards the fields below
	addresses int        // that the name had last
	monitored Report     // of the server that the topology monitor has chosen
	replaced  Replaced
	failedAt  map[string]time.Time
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

const (
	// failureMemory is how long an address that has failed is tried last.
	failureMemory = 30 * time.Second
	// maxSilent bounds the silent servers that are remembered.
	maxSilent = 64
)

// NewEndpoint returns the endpoint of addr. With a nil lookup the dialer gets the name.
func NewEndpoint(addr dsn.Addr, lookup func(ctx context.Context, host string) ([]string, error)) *Endpoint {
	return &Endpoint{addr: addr.First(), lookup: lookup, failedAt: map[string]time.Time{}}
}

// Inherit takes over the server that the monitor has chosen at the endpoint which a reload
// replaces. Another address of the name may lead to a former writer.
func (e *Endpoint) Inherit(previous *Endpoint) {
	chosen := previous.choice()
	e.mu.Lock()
	defer e.mu.Unlock()
	e.monitored = chosen
}

// DialOptions say how to connect.
type DialOptions struct {
	Driver Driver
	// Guard may be nil.
	Guard wire.Guard
	// Timeout is for each address.
	Timeout time.Duration
	// Want is preferred. A server in another role is returned if there is none.
	Want Role
	// Via, if set, is the only address to try.
	Via string

	// as, if not nil, replaces the credentials that a connect would fetch.
	as *Credentials
	// survey has every address asked at once, and the best one taken.
	survey bool
	// thorough gives every address its full time, and await one address.
	thorough bool
	await    string
	// patient multiplies the timeout by patienceFactor.
	patient bool
	// leave is an address to take only if no other suits.
	leave string
}

// Dial connects to the first address that answers in the wanted role, and probes it.
// The error is a *Refusal if the host is alive.
func (e *Endpoint) Dial(ctx context.Context, o DialOptions) (Link, Report, error) {
	best := e.race(ctx, o)
	return best.link, best.report, best.err
}

// order returns the addresses in the order in which to try them.
func (e *Endpoint) order(ips []string, o DialOptions) []string {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.addresses = len(ips)
	maps.DeleteFunc(e.failedAt, func(_ string, at time.Time) bool { return time.Since(at) > failureMemory })
	rank := func(ip string) int {
		switch _, failed := e.failedAt[ip]; {
		case ip == o.leave:
			return 3
		case ip == o.await, ip == e.monitored.Via && o.survey:
			return 0
		case failed:
			return 2
		case ip == e.monitored.Via && o.Want == WriterRole:
			return 0
		}
		return 1 // the order of DNS spreads readers and poolers
	}
	return slices.SortedStableFunc(slices.Values(ips), func(a, b string) int { return rank(a) - rank(b) })
}

func (e *Endpoint) hasFailed(ip string) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	_, failed := e.failedAt[ip]
	return failed
}

func (e *Endpoint) noteResult(ip string, failed bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if delete(e.failedAt, ip); failed && ip != "" {
		e.failedAt[ip] = time.Now()
	}
}

// Avoid has an address tried last for a while, as its server is not fit for the pool.
func (e *Endpoint) Avoid(ip string) { e.noteResult(ip, true) }

func (e *Endpoint) choice() Report {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.monitored
}

// noteChoice records the server that the monitor is on, and counts the name's addresses.
func (e *Endpoint) noteChoice(report Report) (addresses int) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.monitored = report
	delete(e.failedAt, report.Via)
	return e.addresses
}

func (e *Endpoint) noteReplaced(writers Replaced) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.replaced = writers
}

func (e *Endpoint) isReplaced(report Report) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.replaced.Has(report)
}

func (e *Endpoint) noteSilence(boot string, silent bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.silent = slices.DeleteFunc(e.silent, func(other string) bool { return other == boot })
	if silent {
		e.silent = append(e.silent[max(0, len(e.silent)-maxSilent+1):], boot)
	}
}

func (e *Endpoint) fellSilent(boot string) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return slices.Contains(e.silent, boot)
}

// allowing returns timeout, or more if logins are known to need it.
func (e *Endpoint) allowing(timeout time.Duration) time.Duration {
	e.mu.Lock()
	defer e.mu.Unlock()
	return max(timeout, 2*e.slowLogin)
}

// noteLogin takes in the time of a login that worked.
func (e *Endpoint) noteLogin(began time.Time, timeout time.Duration) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if time.Since(began) < timeout {
		e.slowLogin, e.loginAt = 0, time.Now()
	}
}

// patienceFactor is how many timeouts measureLogin waits.
const patienceFactor = 10

// measureLogin finds out whether a server that accepts connections and says nothing
// is only slow to, as one that wakes from sleep or looks its clients up in DNS. If
// so, later connects allow for that.
func (e *Endpoint) measureLogin(ctx context.Context, o DialOptions) {
	began := time.Now()
	o.patient = true
	best := e.race(ctx, o)
	if best.err != nil {
		return
	}
	defer best.link.Hangup()
	e.mu.Lock()
	defer e.mu.Unlock()
	// A server that has just thawed answers the ordinary connects too.
	if e.loginAt.Before(began) {
		e.slowLogin = time.Since(began)
	}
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
