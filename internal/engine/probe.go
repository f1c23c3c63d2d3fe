package engine

import (
	"context"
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
	// Redialled is true if the probe needed a new connection.
	Redialled bool
}

// NewProber returns a Prober that takes a host for dead after timeout.
func NewProber(d Driver, addr dsn.Addr, timeout time.Duration) Prober {
	return &prober{driver: d, addr: addr, timeout: timeout}
}

type prober struct {
	driver  Driver
	addr    dsn.Addr
	timeout time.Duration
	link    Link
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
			answer.Report, err = p.link.Probe(ctx)
			return err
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
	p.link = link
	return Answer{Report: report, Redialled: true}, err
}

func (p *prober) Close() {
	if p.link.Conn != nil {
		p.link.Hangup()
		p.link = Link{}
	}
}
