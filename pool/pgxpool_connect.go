package pool

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/postgres"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/wiring/hoststate"
)

// connectForPgxpool opens a connection, and sets cfg so that pgx takes it over.
func (h *handle) connectForPgxpool(ctx context.Context, cfg *pgx.ConnConfig) error {
	conn, err := h.openDetached(ctx)
	if err != nil {
		return err
	}
	owner := &pgxpoolConn{handle: h, cluster: lease{conn}.binding().cluster(), conn: conn}
	err = conn.Within(ctx, owner.cluster.cfg.ConnectTimeout, func(ctx context.Context) error {
		handed, err := conn.Conn.(*postgres.Conn).HandOver(ctx, owner)
		if err == nil {
			*cfg = *handed
		}
		return err
	})
	if err != nil {
		owner.Closed()
	}
	return err
}

// openDetached is Acquire for a new connection that takes no slot. It gives up on a host that
// it has twice failed to reach while the monitor finds it well. A name that leads to the wrong
// server may lead to the right one next time, and so gets as long as an outage does.
func (h *handle) openDetached(ctx context.Context) (*hostpool.Conn, error) {
	failures, began := map[*hostpool.Pool]int{}, time.Now()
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
		if failures[target] > 0 && task.Sleep(ctx, c.cfg.Failover.ReconnectInterval) != nil {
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
			return nil, connectFailed(c.name, err)
		}
		c.await(ctx, func(s *hoststate.Snapshot) bool { return !allFailed || s.Answers(recheck) || !b.CanUse(target) })
		worthAnotherTry := hostpool.IsWrongServer(err) && time.Since(began) < c.cfg.Failover.Timeout
		if failures[target] > 1 && b.CanUse(target) && !worthAnotherTry {
			return nil, connectFailed(c.name, err)
		}
	}
	return nil, ctx.Err()
}
