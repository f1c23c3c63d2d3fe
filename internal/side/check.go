package side

import (
	"context"
	"errors"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
)

// checkTries is how many connects may land on other servers behind a balancer, before one
// check gives up.
const checkTries = 4

var errOtherServer = errors.New("the address now leads to another server")

// NewChecker returns EFM's Prober. It counts only the answers of one server, whichever the
// address leads to by now. For the zero Server any will do.
func NewChecker(conns *Conns, options engine.DialOptions, server engine.Server) engine.Prober {
	return &checker{conns, options, server}
}

type checker struct {
	conns   *Conns
	options engine.DialOptions
	server  engine.Server
}

func (k *checker) reaches(c *Conn) bool { return k.server.Matches(c.Report.Server()) }

func (k *checker) Probe(ctx context.Context, _ engine.ProbeRequest) (engine.Answer, error) {
	began := time.Now()
	for tries := 0; tries < checkTries; {
		c, err := k.conns.Get(ctx, Check, k.options, k.reaches)
		if err != nil {
			return engine.Answer{}, err
		}
		if c.Reused {
			err = c.Within(ctx, k.options.Timeout/2, func(ctx context.Context) error {
				_, err := c.Probe(ctx) // a proxy may answer a ping by itself
				return err
			})
		}
		if err == nil && k.reaches(c) {
			c.Release()
			return engine.Answer{}, nil
		}
		c.Close()
		if c.Reused {
			began = time.Now()
			continue
		}
		// EFM takes a probe that outlasts its interval for a silent server. So stop early
		// if the logins to the other servers are slow.
		if tries++; time.Since(began) > k.options.Timeout/checkTries {
			break
		}
	}
	// A balancer also keeps new connections from a server that is only busy, or being drained.
	if !k.conns.endpoint.FellSilent(k.server.BootID) {
		return engine.Answer{}, &engine.Refusal{Err: errOtherServer}
	}
	return engine.Answer{}, errOtherServer
}

func (k *checker) Close() {
	k.conns.closeIdle(func(c *Conn) bool { return c.job == Check && k.reaches(c) })
}
