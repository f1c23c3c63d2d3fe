package pool

import (
	"cmp"
	"context"
	"errors"
	"net"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/postgres"
	"github.com/standfast-db/standfast/internal/sleep"
)

// connectForPgxpool opens a connection, and sets cfg so that pgx takes it over.
func (h *handle) connectForPgxpool(ctx context.Context, cfg *pgx.ConnConfig) error {
	conn, err := h.openDetached(ctx)
	if err != nil {
		return err
	}
	lent := lentConn{h, lease{conn}.binding().cluster(), conn}
	err = conn.Within(ctx, lent.cluster.cfg.ConnectTimeout, func(ctx context.Context) error {
		handed, err := conn.Conn.(*postgres.Conn).HandOver(ctx, lent)
		if err == nil {
			*cfg = *handed
		}
		return err
	})
	if err != nil {
		lent.Closed()
	}
	return err
}

// openDetached is Acquire for a new connection that takes no slot. It gives up on a host that
// it has twice failed to reach while the monitor finds it well.
func (h *handle) openDetached(ctx context.Context) (*hostpool.Conn, error) {
	failures := map[*hostpool.Pool]int{}
	for ctx.Err() == nil {
		b := h.binding.Load()
		r := b.route()
		if err := cmp.Or(b.err, b.gate.Err()); err != nil {
			return nil, err
		}
		if !r.Ready() {
			clear(failures)
			if err := b.awaitHost(ctx, r); err != nil {
				return nil, err
			}
			continue
		}
		c := b.cluster()
		candidates := append([]*hostpool.Pool{b.group.router.Pick(r)}, r.Targets...)
		target := slices.MinFunc(candidates, func(a, b *hostpool.Pool) int { return failures[a] - failures[b] })
		if failures[target] > 0 && sleep.For(ctx, c.cfg.Failover.ReconnectInterval) != nil {
			break
		}
		conn, recheck, err := target.OpenDetached(ctx, b)
		if err == nil {
			return conn, nil
		}
		if errors.Is(err, hostpool.ErrReroute) {
			continue
		}
		failures[target]++
		allFailed := !slices.ContainsFunc(r.Targets, func(p *hostpool.Pool) bool { return failures[p] == 0 })
		if allFailed && (engine.Refused(err) || !*c.cfg.Failover.Enabled) {
			return nil, connectError(c.name, err)
		}
		c.await(ctx, func(s *hoststate.Snapshot) bool { return !allFailed || s.Answers(recheck) || !b.CanUse(target) })
		if failures[target] > 1 && b.CanUse(target) {
			return nil, connectError(c.name, err)
		}
	}
	return nil, ctx.Err()
}

// lentConn is a connection that a pgxpool has taken over. As its postgres.Owner, it tells the
// topology monitor of the trouble that a session would.
type lentConn struct {
	handle  *handle
	cluster *cluster
	conn    *hostpool.Conn
}

func lentConnOf(conn *pgx.Conn) lentConn { return postgres.OwnerOf(conn).(lentConn) }

func (l lentConn) usable() bool { return l.conn.Usable(l.handle.binding.Load()) }

func (l lentConn) needsPing(idleFor time.Duration) bool {
	return l.usable() && l.conn.NeedsPing(idleFor)
}

func (l lentConn) runHooks(ctx context.Context, conn *pgx.Conn) error {
	c := l.cluster
	if c.options.hook == nil {
		return nil
	}
	return l.conn.Within(ctx, c.cfg.ConnectTimeout, func(ctx context.Context) error {
		return c.options.runHooks(ctx, &NewConn{Pool: c.name, Host: l.conn.Pool().Addr().First().String(), native: conn}, func() bool {
			return !conn.IsClosed() && !conn.PgConn().IsBusy() && conn.PgConn().TxStatus() == 'I'
		})
	})
}

// awaitCleanup waits while pgx cancels what a broken connection has left on the server, but
// only while the host is in use. On a dead one pgx would keep the pool's slot for 15s.
func (l lentConn) awaitCleanup(conn *pgx.Conn) {
	for conn.IsClosed() {
		r := l.handle.binding.Load().route()
		if !r.Has(l.conn.Pool()) {
			l.conn.Retire()
			l.conn.Transport.Abort(net.ErrClosed)
			return
		}
		select {
		case <-conn.PgConn().CleanupDone():
			return
		case <-r.Replaced:
		}
	}
}

func (l lentConn) Cancelling() { l.cluster.monitor.Refresh() }

// WriteRefused does not wait for the monitor, so it replaces the connection in any case.
func (l lentConn) WriteRefused() {
	if l.conn.AcceptedWrites() {
		l.conn.Retire()
		l.cluster.monitor.Recheck(hoststate.Fault{Addr: l.conn.Pool().Addr(), Kind: hoststate.NeedsNewConn})
	}
}

func (l lentConn) Closed() {
	if l.conn.Transport.Err() != nil && !l.conn.Retired() {
		l.conn.ReportLoss()
	}
	l.conn.Transport.Abort(net.ErrClosed)
	l.conn.Release()
}
