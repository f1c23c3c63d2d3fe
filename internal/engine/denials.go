package engine

import (
	"slices"
	"sync"
	"time"
)

const (
	// firstDenialPause follows the first denial of a login, and each further one makes it
	// denialBackoff times as long. So there are three tries in the first minute, and seven in a day.
	firstDenialPause = time.Second
	denialBackoff    = 8
	// maxDenialBackoffs keeps the pause from overflowing.
	maxDenialBackoffs = 9
	// maxDenials bounds the credentials that are remembered.
	maxDenials = 16
)

// denials are the credentials that one address has refused. A server may lock an account for
// everyone after some wrong passwords, so the pool tries them again only for a caller, or after
// ever longer pauses. A nil *denials remembers nothing.
type denials struct {
	mu   sync.Mutex // guards the fields below
	list []denial   // the latest last
	// allowed is true if a caller has asked for a try that no connect has made yet.
	allowed bool
}

type denial struct {
	login Credentials
	err   error
	at    time.Time
	// retries counts the tries since the first that no caller has asked for.
	retries int
}

func (d denial) pause() time.Duration {
	pause := firstDenialPause
	for range min(d.retries, maxDenialBackoffs) {
		pause *= denialBackoff
	}
	return pause
}

// try calls connect, unless login has been denied lately and no caller waits for it.
func (d *denials) try(login Credentials, forCaller bool, denied func(error) bool, connect func() (Conn, error)) (Conn, error) {
	if d == nil {
		return connect()
	}
	d.mu.Lock()
	if i := d.index(login); i >= 0 && !forCaller {
		last := &d.list[i]
		if time.Since(last.at) < last.pause() {
			defer d.mu.Unlock()
			return nil, &Refusal{Err: last.err, Remembered: true}
		}
		last.at, last.retries = time.Now(), last.retries+1 // now, so that other connects hold back
	}
	d.mu.Unlock()

	conn, err := connect()

	d.mu.Lock()
	defer d.mu.Unlock()
	next := denial{login: login, err: err, at: time.Now()}
	if i := d.index(login); i >= 0 {
		next.retries = d.list[i].retries
		d.list = slices.Delete(d.list, i, i+1)
	}
	if denied(err) {
		d.list = append(d.list[max(0, len(d.list)-maxDenials+1):], next)
	}
	return conn, err
}

func (d *denials) index(login Credentials) int {
	return slices.IndexFunc(d.list, func(other denial) bool { return other.login == login })
}

// takeAllowance reports whether a caller has asked for a try since the last call.
func (d *denials) takeAllowance() (allowed bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	allowed, d.allowed = d.allowed, false
	return allowed
}

// AllowLogin lets the next connect try denied credentials on behalf of a caller. It reports false if
// there are none, or if they were denied less than minPause ago.
func (e *Endpoint) AllowLogin(minPause time.Duration) bool {
	d := &e.denials
	d.mu.Lock()
	defer d.mu.Unlock()
	due := len(d.list) > 0 && time.Since(d.list[len(d.list)-1].at) >= minPause
	d.allowed = d.allowed || due
	return due
}
