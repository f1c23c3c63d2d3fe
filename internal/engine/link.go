package engine

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/task/awake"
	"github.com/standfast-db/standfast/internal/wire"
)

// closeGrace is how long a goodbye or a cancel request may take. pgx alone
// would wait 15s for a silent host.
const closeGrace = time.Second

// Link is a connection together with its transport.
type Link struct {
	Conn
	Transport *wire.Transport
	Account   Account
	Endpoint  *Endpoint
	// Locks counts the locks that its session appears to hold beyond a transaction. HasSettings is
	// true once a caller has left a setting, a variable or a temporary table there. Its holder keeps both up.
	Locks       int
	HasSettings bool

	driver Driver
	bootID string                 // of the server that it was opened to
	fence  *atomic.Pointer[fence] // nil unless it is pooled
}

// HasState reports whether a caller is known to have left something in the session that another would lack.
func (l *Link) HasState() bool { return l.HasSettings || l.Locks > 0 }

// Run is the connection's, and adds to the digest of op. Rows add theirs as they are read.
func (l *Link) Run(ctx context.Context, op Op) (Result, error) {
	r, err := l.Conn.Run(ctx, op)
	switch d := op.Digest; {
	case d == nil:
	case err != nil:
		d.Fail(err)
	case r.Affected != nil:
		d.Affected(r.Affected)
	case r.Description != nil:
		d.Statement(r.Description)
	case op.Kind == Exec:
		d.Tag(r.Tag)
	}
	return r, err
}

// pooled reports whether the connection leads through a pooler. That may keep a statement waiting on a
// healthy day, and may send the next transaction to another server.
func (l *Link) pooled() bool { return l.fence != nil }

// Allowance returns timeout, or the time for which a pooler may queue a statement if that is longer.
func (l *Link) Allowance(timeout time.Duration) time.Duration {
	if l.pooled() {
		return max(timeout, l.Endpoint.PoolerTimeout)
	}
	return timeout
}

// open logs in over l.Transport, and probes the server.
func (l *Link) open(ctx context.Context, p *patience) (report Report, err error) {
	var loginDone atomic.Bool
	more := func() time.Duration { return p.more(l.stage(loginDone.Load())) }
	err = l.limited(ctx, p.timeout, more, func(ctx context.Context, timer *awake.Timer) error {
		login := &loginState{timer: timer, timeout: p.timeout, denials: &l.Endpoint.denials, forCaller: p.options.ForCaller, driver: l.driver}
		if as := p.options.As; as != nil {
			login.credentials, login.fixed = *as.credentials, true
		}
		conn, err := l.driver.Connect(context.WithValue(ctx, loginKey{}, login), l.Endpoint.addr.Name(), l.Transport)
		if err != nil {
			return err
		}
		l.Conn = conn
		l.Transport.Established()
		loginDone.Store(true)
		timer.Reset(p.timeout)
		report, err = conn.Probe(ctx)
		l.Account = Account{conn.Session().User, new(login.credentials)}
		return err
	})
	if _, ok := errors.AsType[unready](err); ok && l.Conn != nil {
		err = unfit{err}
	}
	switch stage := l.stage(l.Conn != nil); {
	case errors.Is(err, ErrSilent):
		err = stalled{err, stage}
	case err != nil && stage >= greeted && l.Transport.HungUp() && l.driver.Classify(err) == Client && !Refused(err):
		err = brokenOff{err}
	}
	return report, err
}

func (l *Link) stage(loginDone bool) stage {
	switch {
	case loginDone:
		return loggedIn
	case l.Transport.Received() > 0:
		return greeted
	case l.Transport.Connected():
		return accepted
	}
	return dialling
}

// Within runs a step of setting up or checking the connection, and aborts the
// transport if timeout passes or ctx ends first. The error is a *Refusal if the
// host is alive.
func (l Link) Within(ctx context.Context, timeout time.Duration, step func(context.Context) error) error {
	noMore := func() time.Duration { return 0 }
	err := l.limited(ctx, timeout, noMore, func(ctx context.Context, _ *awake.Timer) error { return step(ctx) })
	switch silent := errors.Is(err, ErrSilent); {
	case silent && l.pooled() && timeout < l.Endpoint.PoolerTimeout: // it may only have been queued
	case silent, err == nil:
		l.Endpoint.NoteSilence(l.bootID, silent)
	default:
		l.lastWords(l.Transport.Explain(err)) // so that the endpoint hears of a crash
	}
	return err
}

// limited runs a step with a timer. When that fires, more says how much longer the step may take.
func (l Link) limited(ctx context.Context, timeout time.Duration, more func() time.Duration, step func(context.Context, *awake.Timer) error) error {
	// The transport is aborted before the driver's context ends. In the other order
	// pgx would dial the silent host once more, to cancel its query.
	inner, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	outer, expire := context.WithCancelCause(ctx)
	defer expire(nil)
	var timer *awake.Timer
	var firing sync.Mutex // a step may reset the timer while it fires
	granted := timeout
	timer = awake.NewTimer(func() {
		firing.Lock()
		defer firing.Unlock()
		if extra := more(); extra > 0 && outer.Err() == nil {
			granted += extra
			timer.Reset(extra)
		} else {
			expire(Silence(granted))
		}
	})
	timer.Reset(timeout)
	defer timer.Stop()
	abort := func() {
		l.Transport.Abort(context.Cause(outer))
		cancel()
	}
	stop := context.AfterFunc(outer, abort)
	err := recovering(func() error { return step(inner, timer) })
	if stop() {
		return l.sort(err)
	}
	if abort(); Refused(err) {
		return err // a slow callback is not a silent host
	}
	return context.Cause(outer)
}

// sort tells a host that refuses from one that cannot be reached.
func (l Link) sort(err error) error {
	if err == nil || Refused(err) {
		return err
	}
	class := l.driver.Classify(err)
	if class == Client {
		if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() && !IsLocal(err) {
			return fmt.Errorf("%w: %s", ErrSilent, err.Error())
		}
		if l.Transport.Err() != nil {
			return l.Transport.Explain(err)
		}
	}
	if class == Lost {
		return unready{err}
	}
	return &Refusal{Err: err, Full: class == Full}
}

// recovering fails a step in which one of the user's callbacks panics. The step runs
// on a goroutine of the pool, where a panic would end the process.
func recovering(step func() error) (err error) {
	defer func() {
		if value := recover(); value != nil {
			err = &Refusal{Err: fmt.Errorf("a callback panicked: %v", value)}
		}
	}()
	return step()
}

// Classify says what kind of error the connection's driver returned.
func (l Link) Classify(err error) Class { return l.driver.Classify(err) }

// Drop ends the connection without a goodbye.
func (l Link) Drop(reason error) {
	l.Transport.Abort(reason)
	if l.Conn != nil {
		<-l.Close()
	}
}

// Hangup ends the connection politely, but waits only briefly for the host.
func (l Link) Hangup() {
	timer := time.AfterFunc(closeGrace, func() { l.Transport.Abort(net.ErrClosed) })
	defer timer.Stop()
	<-l.Close()
	l.Transport.Abort(net.ErrClosed)
}
