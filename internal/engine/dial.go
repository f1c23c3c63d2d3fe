package engine

import (
	"context"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/wire"
)

// closeGrace is how long a goodbye or a cancel request may take. pgx alone
// would wait 15s for a silent host.
const closeGrace = time.Second

// ErrSilent is the failure of a host that did not answer in time. It is not
// context.DeadlineExceeded, which callers would take for their own deadline.
var ErrSilent = errors.New("no answer")

// Refusal is the failure of a connect to a host that is alive: a wrong
// password, an unknown database, a bad certificate, a full server.
type Refusal struct {
	Err  error
	Full bool
}

func (r *Refusal) Error() string { return r.Err.Error() }
func (r *Refusal) Unwrap() error { return r.Err }

// Refused reports whether err is a Refusal.
func Refused(err error) bool {
	_, ok := errors.AsType[*Refusal](err)
	return ok
}

// unready is a server's own word that it is starting or stopping.
type unready struct{ error }

func (u unready) Unwrap() error { return u.error }

// Answered reports whether a connect or probe that ended with err heard from
// the host.
func Answered(err error) bool {
	_, ok := errors.AsType[unready](err)
	return err == nil || ok || Refused(err)
}

// Link is a connection together with its transport.
type Link struct {
	Conn
	Transport *wire.Transport
	driver    Driver
}

// Dial connects and probes within timeout. The error is a *Refusal if the host
// is alive.
func Dial(ctx context.Context, d Driver, addr dsn.Addr, guard wire.Guard, timeout time.Duration) (Link, Report, error) {
	l := Link{Transport: wire.New(guard), driver: d}
	var report Report
	err := l.Within(ctx, timeout, func(ctx context.Context) error {
		conn, err := d.Connect(ctx, addr, l.Transport)
		if err != nil {
			return err
		}
		l.Conn = conn
		l.Transport.Established()
		report, err = conn.Probe(ctx)
		return err
	})
	if err != nil {
		l.Drop(err)
		return Link{}, Report{}, err
	}
	return l, report, nil
}

// Within runs a step of setting up or checking the connection, and aborts the
// transport if timeout passes or ctx ends first. The error is a *Refusal if the
// host is alive.
func (l Link) Within(ctx context.Context, timeout time.Duration, step func(context.Context) error) error {
	// The transport is aborted before the driver's context ends. In the other order
	// pgx would dial the silent host once more, to cancel its query.
	inner, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	outer, release := context.WithTimeout(ctx, timeout)
	defer release()
	abort := func() error {
		reason := context.Cause(ctx)
		if reason == nil {
			reason = fmt.Errorf("%w within %v", ErrSilent, timeout.Round(time.Millisecond))
		}
		l.Transport.Abort(reason)
		cancel()
		return reason
	}
	stop := context.AfterFunc(outer, func() { _ = abort() })
	err := recovering(inner, step)
	if !stop() {
		reason := abort()
		if Refused(err) {
			return err // a slow callback is not a silent host
		}
		return reason
	}
	if err == nil || Refused(err) {
		return err
	}
	class := l.driver.Classify(err)
	if class == Client {
		if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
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
func recovering(ctx context.Context, step func(context.Context) error) (err error) {
	defer func() {
		if value := recover(); value != nil {
			err = &Refusal{Err: fmt.Errorf("a callback panicked: %v", value)}
		}
	}()
	return step(ctx)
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
