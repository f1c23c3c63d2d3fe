package writer

import (
	"context"
	"errors"
	"io"
	"net"

	"github.com/standfast-db/standfast/pool"
)

// unaware makes sure that the first call after a crash is sent. After a write that took
// over 15 ms, as on a busy machine, pgx can leave a read pending on the connection. That read
// would see the crash at once, and the next call would rightly fail as one that had no effect.
var unaware = pool.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	c := &unawareConn{TCPConn: conn.(*net.TCPConn), replyDue: make(chan struct{}, 1)}
	c.expectReply() // MySQL speaks first
	return c, nil
})

// unawareConn keeps a hang-up from its reader until a reply is due.
type unawareConn struct {
	*net.TCPConn
	replyDue chan struct{} // holds a value from a write until the next data
}

func (c *unawareConn) expectReply() {
	select {
	case c.replyDue <- struct{}{}:
	default:
	}
}

func (c *unawareConn) Write(p []byte) (int, error) {
	c.expectReply()
	return c.TCPConn.Write(p)
}

func (c *unawareConn) Read(p []byte) (int, error) {
	n, err := c.TCPConn.Read(p)
	if errors.Is(err, io.EOF) {
		<-c.replyDue
		c.expectReply() // for further reads
	} else if n > 0 {
		select {
		case <-c.replyDue:
		default:
		}
	}
	return n, err
}

func (c *unawareConn) Close() error {
	defer c.expectReply()
	return c.TCPConn.Close()
}
