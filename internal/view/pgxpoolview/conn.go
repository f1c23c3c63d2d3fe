package pgxpoolview

import (
	"context"
	"net"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/standfast-db/standfast/internal/engine/postgres"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/hoststate"
)

// handedConn is a connection that a pgxpool has taken over. As its postgres.Owner, it tells the
// topology monitor of the trouble that a session would.
type handedConn struct {
	alias   Alias
	cluster Cluster
	conn    *hostpool.Conn
	// writeRefused is set from a read-only error until the host has been probed.
	writeRefused atomic.Bool
}

// handedConnOf returns nil for a connection of a pool that has copied our hooks, but not all of them.
func handedConnOf(conn *pgx.Conn) *handedConn {
	c, _ := postgres.OwnerOf(conn).(*handedConn)
	return c
}

func (c *handedConn) usable() bool { return c.conn.Usable(c.alias.Binding().Borrower()) }

func (c *handedConn) Cancelling() { c.cluster.Refresh() }

func (c *handedConn) WriteRefused() {
	c.writeRefused.Store(true)
	c.cluster.Refresh()
}

func (c *handedConn) Closed() {
	if c.conn.Transport.Err() != nil && !c.conn.Retired() {
		c.conn.ReportLoss()
	}
	c.conn.Transport.Abort(net.ErrClosed)
	c.conn.Release()
}

func runHooks(ctx context.Context, conn *pgx.Conn) error {
	c := handedConnOf(conn)
	if c == nil {
		return postgres.ErrConfigCopied
	}
	reusable := func() bool { return !conn.IsClosed() && !conn.PgConn().IsBusy() && conn.PgConn().TxStatus() == 'I' }
	return c.cluster.RunHooks(ctx, c.conn, conn, reusable)
}

func shouldPing(_ context.Context, idle pgxpool.ShouldPingParams) bool {
	c := handedConnOf(idle.Conn)
	return c != nil && c.usable() && c.conn.NeedsPing(idle.IdleDuration)
}

// prepareConn reports whether conn may be lent.
func prepareConn(ctx context.Context, conn *pgx.Conn) (bool, error) {
	c := handedConnOf(conn)
	if c == nil {
		return false, postgres.ErrConfigCopied
	}
	if c.writeRefused.Load() && c.usable() {
		c.cluster.RetireIfDemoted(ctx, c.conn)
		if err := ctx.Err(); err != nil {
			return true, err
		}
		c.writeRefused.Store(false)
	}
	return c.usable(), nil
}

// awaitCleanup waits while pgx cancels what a broken connection has left on the server, unless
// the host is down. Then pgx would keep the pool's slot for 15s.
func awaitCleanup(conn *pgx.Conn) {
	for c := handedConnOf(conn); c != nil && conn.IsClosed(); {
		snapshot := c.cluster.Snapshot()
		if host := snapshot.Host(c.conn.Pool().Addr()); host != nil && host.State == hoststate.Down {
			c.conn.Transport.Abort(net.ErrClosed)
			return
		}
		select {
		case <-conn.PgConn().CleanupDone():
			return
		case <-snapshot.Replaced:
		}
	}
}
