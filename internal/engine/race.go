package engine

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/standfast-db/standfast/internal/wire"
)

// stagger is how long an address may be silent before the next is tried as well.
const stagger = 250 * time.Millisecond

// attempt is a connect to one address.
type attempt struct {
	link   Link
	report Report
	err    error
	began  time.Time
	done   bool
}

// race is the connects of one Dial. The first of them looks the name up, because only
// the driver knows whether a dialer of the user's is to get the name instead.
type race struct {
	*Endpoint
	DialOptions
	chosen   Report // of the server that the topology monitor is on
	attempts []*attempt
	finished chan *attempt

	ipsMu sync.Mutex
	ips   map[string][]string // by host name; a driver may fall back to another
	count int
}

// raceResult is the best attempt of a race.
type raceResult struct {
	attempt
	otherAddresses
}

// otherAddresses is what a race has shown beside its best attempt.
type otherAddresses struct {
	// bothRoles is true if a server in the other role has answered too.
	bothRoles bool
	// unanswered lists the addresses that have failed, or were not waited for.
	unanswered []string
	// cutShort is true if any was not waited for.
	cutShort bool
}

func (e *Endpoint) race(ctx context.Context, o DialOptions) (best raceResult) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	r := &race{Endpoint: e, DialOptions: o, chosen: e.choice(), finished: make(chan *attempt), ips: map[string][]string{}}
	r.run(ctx)
	winner := r.winner()
	cancel()
	for _, a := range r.attempts {
		via := a.link.Transport.Via()
		if !a.connected() {
			best.unanswered = append(best.unanswered, via)
		}
		best.cutShort = best.cutShort || !a.done
		if !a.done && !r.loggingIn(a) && !e.hasFailed(via) {
			e.noteResult(via, true)
		}
	}
	for r.running() {
		(<-r.finished).done = true
	}
	best.attempt = *winner
	for _, a := range r.attempts {
		if a.err == nil && a != winner {
			best.bothRoles = best.bothRoles || a.report.Writer != winner.report.Writer
			a.link.Hangup()
		}
	}
	if best.err != nil {
		best.link, best.report = Link{Transport: winner.link.Transport}, Report{}
	}
	return best
}

// winner returns the best attempt. A replaced writer is never the best while its successor is
// alive, even if that refuses the login, as when it is full.
func (r *race) winner() *attempt {
	best := slices.MaxFunc(r.attempts, r.compare)
	if !best.connected() || !r.isReplaced(best.report) {
		return best
	}
	for _, a := range r.attempts {
		if a.done && Refused(a.err) && a.report.Via == r.chosen.Via {
			return a
		}
	}
	return best
}

// run starts attempts, and returns once those that are still running are not worth the wait.
func (r *race) run(ctx context.Context) {
	r.start(ctx)
	tick := time.NewTicker(stagger)
	defer tick.Stop()
	for {
		timedOut := false
		select {
		case a := <-r.finished:
			a.done = true
			tick.Reset(stagger)
		case <-tick.C:
			timedOut = true
		}
		found := r.any(func(a *attempt) bool { return a.connected() && r.suits(a.report) })
		if found && !r.survey {
			return
		}
		loggingIn := r.any(r.loggingIn)
		started := false
		if r.survey {
			for r.startNext(ctx) {
				started = true
			}
		} else if !loggingIn {
			started = r.startNext(ctx)
		}
		restAreSilent := timedOut && !started && !loggingIn
		if !r.running() || restAreSilent && r.canSkipSilent(found) {
			return
		}
	}
}

// startNext reports whether there was another address to try.
func (r *race) startNext(ctx context.Context) bool {
	more := len(r.attempts) < r.addressCount() && ctx.Err() == nil
	if more {
		r.start(ctx)
	}
	return more
}

// canSkipSilent reports whether there is a result, and the addresses that have said
// nothing are unlikely to give a better one. found is true if that result suits.
func (r *race) canSkipSilent(found bool) bool {
	allFailedBefore := true
	for _, a := range r.attempts {
		if a.done {
			continue
		}
		ip := a.link.Transport.Via()
		if awaited := r.await != "" && ip == r.await; awaited || r.thorough {
			return false
		}
		allFailedBefore = allFailedBefore && r.hasFailed(ip)
	}
	return found || allFailedBefore && r.any((*attempt).connected)
}

func (a *attempt) connected() bool { return a.done && a.err == nil }

// suits reports whether there is no need to look beyond a server. For the pool, the writer
// is the one that the monitor has chosen: another that accepts writes may have been replaced.
func (r *race) suits(report Report) bool {
	rival := r.chosen.Writer && r.chosen.BootID != report.BootID && !report.Outdates(r.chosen)
	return r.Want.suits(report) && (r.survey || r.Want != WriterRole || !rival)
}

func (r *race) any(match func(*attempt) bool) bool { return slices.ContainsFunc(r.attempts, match) }

func (r *race) running() bool { return r.any(func(a *attempt) bool { return !a.done }) }

// loggingIn reports whether an address has begun to answer, and deserves more time than a silent one.
func (r *race) loggingIn(a *attempt) bool {
	return !a.done && a.link.Transport.Received() > 0 && time.Since(a.began) < r.Timeout/3
}

func (r *race) start(ctx context.Context) {
	a, index := &attempt{link: Link{Transport: wire.New(r.Guard), driver: r.Driver}, began: time.Now()}, len(r.attempts)
	r.attempts = append(r.attempts, a)
	var pick wire.PickFunc
	if r.lookup != nil {
		pick = func(ctx context.Context, host string) (string, error) { return r.pick(ctx, host, index) }
	}
	go func() {
		timeout := r.allowing(r.Timeout)
		if r.patient {
			timeout = patienceFactor * r.Timeout
		}
		a.report, a.err = a.link.open(ctx, r.addr, timeout, pick, r.as)
		if a.err == nil {
			r.noteLogin(a.began, r.Timeout)
			boot := a.report.BootID
			a.link.Endpoint = r.Endpoint
			a.link.noteSilence = func(silent bool) { r.noteSilence(boot, silent) }
			a.link.noteSilence(false)
		}
		if ctx.Err() == nil {
			r.noteResult(a.report.Via, a.err != nil)
		}
		r.finished <- a
	}()
}

// pick returns the address for the attempt with the given index.
func (r *race) pick(ctx context.Context, host string, index int) (string, error) {
	if r.Via != "" {
		return r.Via, nil
	}
	r.ipsMu.Lock()
	ips := r.ips[host]
	r.ipsMu.Unlock()
	if ips == nil {
		found, err := r.lookup(ctx, host)
		if err != nil {
			return "", err
		}
		ips = r.order(found, r.DialOptions)
		r.ipsMu.Lock()
		r.ips[host], r.count = ips, len(ips)
		r.ipsMu.Unlock()
	}
	return ips[min(index, len(ips)-1)], nil
}

func (r *race) addressCount() int {
	r.ipsMu.Lock()
	defer r.ipsMu.Unlock()
	return r.count
}

// compare orders attempts from the worst to the best. Of equals the first is taken.
func (r *race) compare(a, b *attempt) int {
	if order := cmp.Compare(r.merit(a), r.merit(b)); order != 0 || !a.done {
		return order
	}
	return cmp.Compare(a.report.Timeline, b.report.Timeline)
}

// merit ranks the end of an attempt, from the worst to the best.
type merit int

const (
	stillRunning merit = iota
	unreachable
	refused
	wrongRole
	otherWriter // than the one that the monitor has chosen
	suitable
)

func (r *race) merit(a *attempt) merit {
	switch {
	case !a.done:
		return stillRunning
	case !Answered(a.err):
		return unreachable
	case a.err != nil:
		return refused
	case !r.Want.suits(a.report):
		return wrongRole
	case !r.suits(a.report):
		return otherWriter
	}
	return suitable
}
