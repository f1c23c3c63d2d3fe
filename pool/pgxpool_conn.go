package pool

import (
	"context"
	"net"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/standfast-db/standfast/internal/engine/postgres"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/wiring/hoststate"
)

// pgxpoolConn is a connection that a pgxpool has taken over. As its postgres.Owner, it tells the
// topology monitor of the trouble that a session would.
type pgxpoolConn struct {
	handle  *handle
	cluster *cluster
	conn    *hostpool.Conn
	// writeRefused is set from a read-only error until the host has been probed.
	writeRefused atomic.Bool
}

// pgxpoolConnOf returns nil for a connection of a pool that has copied our hooks, but not all of them.
func pgxpoolConnOf(conn *pgx.Conn) *pgxpoolConn {
	c, _ := postgres.OwnerOf(conn).(*pgxpoolConn)
	return c
}

func (c *pgxpoolConn) usable() bool { return c.conn.Usable(c.handle.binding.Load()) }

func (c *pgxpoolConn) Cancelling() { c.cluster.monitor.Refresh() }

func (c *pgxpoolConn) WriteRefused() {
	c.writeRefused.Store(true)
	c.cluster.monitor.Refresh()
}

func (c *pgxpoolConn) Closed() {
	if c.conn.Transport.Err() != nil && !c.conn.Retired() {
		c.conn.ReportLoss()
	}
	c.conn.Transport.Abort(net.ErrClosed)
	c.conn.Release()
}

func runPgxpoolHooks(ctx context.Context, conn *pgx.Conn) error {
	c := pgxpoolConnOf(conn)
	if c == nil {
		return postgres.ErrConfigCopied
	}
	options := c.cluster.options
	if options.hook == nil {
		return nil
	}
	reusable := func() bool { return !conn.IsClosed() && !conn.PgConn().IsBusy() && conn.PgConn().TxStatus() == 'I' }
	return c.conn.Within(ctx, c.cluster.cfg.ConnectTimeout, func(ctx context.Context) error {
		return options.runHooks(ctx, &NewConn{Pool: c.cluster.name, Host: c.conn.Pool().Addr().First().String(), native: conn}, reusable)
	})
}

func shouldPing(_ context.Context, idle pgxpool.ShouldPingParams) bool {
	c := pgxpoolConnOf(idle.Conn)
	return c != nil && c.usable() && c.conn.NeedsPing(idle.IdleDuration)
}

// prepareConn reports whether conn may be lent.
func prepareConn(ctx context.Context, conn *pgx.Conn) (bool, error) {
	c := pgxpoolConnOf(conn)
	if c == nil {
		return false, postgres.ErrConfigCopied
	}
	if c.writeRefused.Load() && c.usable() {
		lease{c.conn}.Demoted(ctx) // which retires it if so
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
	for c := pgxpoolConnOf(conn); c != nil && conn.IsClosed(); {
		snapshot := c.cluster.monitor.Snapshot()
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
