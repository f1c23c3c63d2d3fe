package pool

import (
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/roster"
	"github.com/standfast-db/standfast/internal/wire"
)

const (
	// A connection idle for less than peekAfter is trusted. Up to pingAfter, it
	// is enough that the server has not hung up.
	peekAfter = time.Millisecond
	pingAfter = time.Second
)

// conn is a physical connection in the pool of a host.
type conn struct {
	engine.Link
	host    *host
	report  engine.Report
	writer  bool // its host was the writer when it was opened
	gen     uint64
	expires time.Time
	forget  func() // takes it off the EFM monitor

	retired  atomic.Bool // it is closed on its return
	parked   atomic.Bool // it is idle
	checking atomic.Bool // it is being pinged for a caller who has sent nothing
	taken    atomic.Pointer[[]uintptr]

	// Guarded by host.mu, but its holder may read them.
	holder  *binding
	movedAt time.Time // when it was lent
	idleAt  time.Time
	warned  bool
	closing bool

	capped bool // its holder took a place under the alias's cap
}

// release gives the connection back. It never blocks on the network.
func (c *conn) release() {
	h, capped := c.holder.handle, c.capped
	c.host.put(c)
	if capped {
		h.limit.give()
	}
}

// retire keeps the connection from being lent again.
func (c *conn) retire(reason error) {
	c.retired.Store(true)
	if c.checking.Load() {
		c.Transport.Abort(reason)
	}
}

// fence aborts the connection if it was opened to a writer that has been
// replaced. state is its host's, and writer may be nil.
func (c *conn) fence(writer *roster.Host, state roster.State) {
	switch {
	case !c.writer:
	case writer != nil && (writer.Addr != c.host.addr || writer.Report.Outdates(c.report)):
		c.Transport.Abort(fmt.Errorf("%w, %s is", errReplaced, writer.Addr))
	case state == roster.Barred:
		c.Transport.Abort(errReplaced)
	}
}

// fit reports whether a connection that has just been lent still works.
func (c *conn) fit(ctx context.Context, now time.Time) bool {
	idle := now.Sub(c.idleAt)
	if idle < peekAfter {
		return true
	}
	var err error
	switch pending := c.Transport.Peek(); {
	case pending == wire.Hangup:
		err = io.EOF
	case pending == wire.Data, idle > pingAfter:
		c.checking.Store(true)
		defer c.checking.Store(false)
		if c.retired.Load() {
			return false
		}
		err = c.Within(ctx, c.host.cluster.cfg.ConnectTimeout, c.Ping)
	}
	if err == nil {
		return !c.retired.Load()
	}
	c.Transport.Abort(err)
	switch {
	case ctx.Err() != nil:
		c.host.cluster.monitor.Look()
	case errors.Is(err, engine.ErrSilent):
		c.host.closeIdle() // a firewall that dropped this one has dropped those
		fallthrough
	default:
		c.host.doubt(false)
	}
	return false
}

// trace notes where the connection was taken, if the user has asked for that.
func (c *conn) trace() {
	if c.host.cluster.options.holdWarning > 0 {
		stack := make([]uintptr, 32)
		c.taken.Store(new(stack[:runtime.Callers(1, stack)]))
	}
}
