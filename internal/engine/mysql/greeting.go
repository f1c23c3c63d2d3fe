package mysql

import (
	"bytes"
	"context"
	"encoding/binary"
	"net"
	"strconv"

	"github.com/standfast-db/standfast/internal/wire"
)

// maxGreeting is more than any server sends before the session's number.
const maxGreeting = 256

// greeting keeps the first bytes of a connection. They hold the number that the other end
// has given the session, which the driver drops.
type greeting struct {
	net.Conn
	start []byte
}

func (g *greeting) dialer(dial wire.DialFunc) wire.DialFunc {
	return func(ctx context.Context, network, address string) (_ net.Conn, err error) {
		if g.Conn, err = dial(ctx, network, address); err != nil {
			return nil, err
		}
		g.start = make([]byte, 0, maxGreeting)
		return g, nil
	}
}

func (g *greeting) Read(p []byte) (int, error) {
	n, err := g.Conn.Read(p)
	if room := maxGreeting - len(g.start); room > 0 {
		g.start = append(g.start, p[:min(n, room)]...)
	}
	return n, err
}

// confirms returns the result of CONNECTION_ID() if the greeting has the same number, and
// otherwise zero. They differ behind a proxy that lends the server's sessions to one client
// after another, where a kill could hit a stranger.
func (g *greeting) confirms(connectionID string) uint32 {
	// A header of four bytes is followed by the protocol's version and the server's, which ends with a zero.
	_, rest, _ := bytes.Cut(g.start[min(4, len(g.start)):], []byte{0})
	id, err := strconv.ParseUint(connectionID, 10, 32)
	if err != nil || len(rest) < 4 || binary.LittleEndian.Uint32(rest) != uint32(id) {
		return 0
	}
	return uint32(id)
}
