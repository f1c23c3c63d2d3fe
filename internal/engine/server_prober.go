package engine

import (
	"context"
	"errors"
	"time"
)

// serverTries is how many connects may land on other servers behind a balancer,
// before one probe gives up.
const serverTries = 4

var errOtherServer = errors.New("the name now leads to another server")

// NewServerProber returns a Prober that counts only the answers of one server,
// whatever the host's name leads to by now. For the zero Server any will do.
func NewServerProber(endpoint *Endpoint, d Driver, server Server, timeout time.Duration) Prober {
	return &serverProber{endpoint: endpoint, server: server, options: DialOptions{Driver: d, Timeout: timeout, Via: server.Via}}
}

type serverProber struct {
	endpoint *Endpoint
	server   Server
	options  DialOptions
	link     Link
}

func (p *serverProber) Probe(ctx context.Context, _ ProbeRequest) (Answer, error) {
	if p.link.Conn != nil {
		// A proxy may answer a ping by itself.
		err := p.link.Within(ctx, p.options.Timeout/2, func(ctx context.Context) error {
			_, err := p.link.Probe(ctx)
			return err
		})
		if err == nil {
			return Answer{}, nil
		}
		p.link.Drop(err)
		p.link = Link{}
	}
	began := time.Now()
	for range serverTries {
		link, report, err := p.endpoint.Dial(ctx, p.options)
		if err != nil {
			return Answer{}, err
		}
		if p.server.BootID == "" || report.BootID == p.server.BootID {
			p.link = link
			return Answer{}, nil
		}
		link.Hangup()
		// EFM takes a probe that outlasts its interval for a silent server. So stop early
		// if the logins to the other servers are slow.
		if time.Since(began) > p.options.Timeout/serverTries {
			break
		}
	}
	// A balancer also keeps new connections from a server that is only busy, or being drained.
	if !p.endpoint.fellSilent(p.server.BootID) {
		return Answer{}, &Refusal{Err: errOtherServer}
	}
	return Answer{}, errOtherServer
}

func (p *serverProber) Close() {
	if p.link.Conn != nil {
		p.link.Hangup()
		p.link = Link{}
	}
}
