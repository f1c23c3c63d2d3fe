package postgres

import (
	"context"
	"errors"
	"io"
	"net"
	"sync/atomic"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/wire"
)

var errCancelBarred = errors.New("a commit is never cancelled")

// cancels watches over the sockets on which a connection's cancel requests are sent, those
// that pgx sends by itself included.
type cancels struct {
	// established is set after the login. Each later dial is for a cancel request.
	established atomic.Bool
	barred      atomic.Bool
	dialled     atomic.Bool
	// unconfirmed is set once a request has been sent whose socket the server has not closed.
	unconfirmed atomic.Bool
}

func (c *cancels) dialer(dial wire.DialFunc) wire.DialFunc {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		if !c.established.Load() {
			return dial(ctx, network, address)
		}
		if c.barred.Load() {
			return nil, errCancelBarred
		}
		c.dialled.Store(true)
		socket, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return cancelSocket{socket, c}, nil
	}
}

// cancelSocket notes how the wait for the server's hang-up ends, which pgx does not report.
type cancelSocket struct {
	net.Conn
	cancels *cancels
}

func (s cancelSocket) Read(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		s.cancels.unconfirmed.Store(true)
	}
	return n, err
}

// cancel sends a cancel request. It returns nil only if the server has dealt with it. The
// request bears the session's secret key, so no other session or server acts on it.
func (c *Conn) cancel(ctx context.Context) error {
	err := c.pgx.PgConn().CancelRequest(ctx)
	if err == nil && c.cancels.unconfirmed.Load() {
		return engine.ErrNotRecoverable
	}
	return err
}
