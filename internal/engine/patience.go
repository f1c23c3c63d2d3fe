package engine

import "time"

const (
	// slowLoginFactor is how many more timeouts a login may take once the server has
	// spoken, and so shown that it is alive.
	slowLoginFactor = 4
	// patienceFactor is how many timeouts a patient connect waits.
	patienceFactor = 10
)

// stage is how far a connect has come.
type stage int

const (
	// dialling: no socket is open yet.
	dialling stage = iota
	// accepted: the other end has taken the connection, and said nothing.
	accepted
	// greeted: the login is under way.
	greeted
	// loggedIn: the first query has been sent. A pooler lets anyone in, and may queue that.
	loggedIn
)

// patience says how much longer a connect may take each time that its timeout passes.
type patience struct {
	endpoint *Endpoint
	options  DialOptions
	timeout  time.Duration
	began    time.Time

	// stage is the one in which the timeout has last passed, and waited the time granted in it.
	stage  stage
	waited time.Duration
}

// more returns the extra time for a connect in the given stage, or zero if its host has failed.
func (p *patience) more(now stage) time.Duration {
	if now != p.stage || p.waited == 0 {
		p.stage, p.waited = now, p.timeout
	}
	extra := p.limit() - p.waited
	if now != greeted {
		// One timeout at a time, as behind a proxy it may turn out that it waits for the wrong server.
		extra = min(extra, p.timeout)
	}
	p.waited += max(extra, 0)
	return max(extra, 0)
}

// limit is the whole time that the present stage may take.
func (p *patience) limit() time.Duration {
	switch {
	case p.stage == greeted:
		return (1 + slowLoginFactor) * p.timeout
	case p.endpoint.movedSince(p.began):
		return 0
	case p.stage == accepted && p.options.MayWake:
		return patienceFactor * p.options.Timeout
	case p.stage == loggedIn && p.options.MayQueue && p.endpoint.mayBePooler():
		return p.endpoint.PoolerTimeout
	}
	return 0
}
