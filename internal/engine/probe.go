package engine

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
)

// Prober asks one host about itself, over at most one connection. One
// goroutine uses it at a time.
type Prober interface {
	// Probe connects if need be, and gives up by itself on a silent host. The
	// error is a *Refusal if the host is alive.
	Probe(ctx context.Context) (Answer, error)
	// Close hangs up. The next Probe connects again.
	Close()
}

// Answer is the result of a probe.
type Answer struct {
	Report
	// Reconnected is true if the probe needed a new connection.
	Reconnected bool
	// Took is the time of the role query. It is zero after a redial.
	Took time.Duration
	// Progress is nil unless it was asked for.
	Progress *Progress

	// Discovered is true for a member of an Aurora or Multi-AZ cluster. Members
	// is then its list of that cluster, and Self its own address, if listed.
	Discovered bool
	Members    []dsn.Addr
	Self       dsn.Addr
}

// ExtraQuery adds to the answer of a probe.
type ExtraQuery func(context.Context, Conn, *Answer) error

// AskProgress is the ExtraQuery for a pool that has a max_lag.
func AskProgress(ctx context.Context, conn Conn, answer *Answer) error {
	if answer.Progress != nil {
		return nil
	}
	progress, err := conn.Progress(ctx, answer.Writer)
	answer.Progress = &progress
	return err
}

// NewProber returns a Prober that takes a host for dead after timeout.
func NewProber(d Driver, addr dsn.Addr, timeout time.Duration, extras ...ExtraQuery) Prober {
	return &prober{driver: d, addr: addr, timeout: timeout, extras: extras}
}

type prober struct {
	driver  Driver
	addr    dsn.Addr
	timeout time.Duration
	link    Link

	extras []ExtraQuery
}

// Probe never blames the host for the failure of an old connection, which may
// have been killed, or dropped by a firewall. It keeps a third of its time to
// try a new one.
func (p *prober) Probe(ctx context.Context) (Answer, error) {
	left := p.timeout
	if p.link.Conn != nil {
		var answer Answer
		start := time.Now()
		err := p.link.Within(ctx, p.timeout*2/3, func(ctx context.Context) (err error) {
			if answer.Report, err = p.link.Probe(ctx); err != nil {
				return err
			}
			answer.Took = time.Since(start)
			return p.ask(ctx, &answer)
		})
		if err == nil {
			return answer, nil
		}
		p.link.Drop(err)
		p.link = Link{}
		if ctx.Err() != nil {
			return Answer{}, err
		}
		left = max(left-time.Since(start), p.timeout/3)
	}
	link, report, err := Dial(ctx, p.driver, p.addr, nil, left)
	if errors.Is(err, ErrSilent) && left < p.timeout {
		err = fmt.Errorf("%w within %v", ErrSilent, p.timeout) // both tries together
	}
	answer := Answer{Report: report, Reconnected: true}
	if p.link = link; err == nil && len(p.extras) > 0 {
		// The host has answered, so the extra queries get their own time.
		if err = link.Within(ctx, p.timeout, func(ctx context.Context) error { return p.ask(ctx, &answer) }); err != nil {
			p.Close()
		}
	}
	return answer, err
}

func (p *prober) ask(ctx context.Context, answer *Answer) error {
	for _, extra := range p.extras {
		if err := extra(ctx, p.link.Conn, answer); err != nil {
			return err
		}
	}
	return nil
}

func (p *prober) Close() {
	if p.link.Conn != nil {
		p.link.Hangup()
		p.link = Link{}
	}
}
