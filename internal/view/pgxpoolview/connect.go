package pgxpoolview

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
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/task"
)

// connect opens a connection, and sets cfg so that pgx takes it over.
func connect(ctx context.Context, alias Alias, cfg *pgx.ConnConfig) error {
	conn, cluster, err := openDetached(ctx, alias)
	if err != nil {
		return err
	}
	owner := &handedConn{alias: alias, cluster: cluster, conn: conn}
	err = conn.Within(ctx, cluster.ConnectTimeout(), func(ctx context.Context) error {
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

// openDetached opens a connection that takes no slot, to a host of the alias's route, and returns
// it with its cluster. It gives up on a host that it has twice failed to reach while the monitor
// finds it well. A name that leads to the wrong server may lead to the right one next time, and
// so gets as long as an outage does.
func openDetached(ctx context.Context, alias Alias) (*hostpool.Conn, Cluster, error) {
	failures, began := map[*hostpool.Pool]int{}, time.Now()
	for ctx.Err() == nil {
		b := alias.Binding()
		r := b.Route()
		if err := cmp.Or(b.Ended(), b.Tripped()); err != nil {
			return nil, nil, err
		}
		if !r.Ready() {
			clear(failures)
			if err := b.AwaitHost(ctx, r); err != nil {
				return nil, nil, err
			}
			continue
		}
		c, borrower := b.Cluster(), b.Borrower()
		candidates := append([]*hostpool.Pool{b.Pick(r)}, r.Targets...)
		target := slices.MinFunc(candidates, func(a, b *hostpool.Pool) int { return failures[a] - failures[b] })
		if failures[target] > 0 && task.Sleep(ctx, c.Failover().ReconnectInterval) != nil {
			break
		}
		conn, recheck, err := target.OpenDetached(ctx, borrower)
		if err == nil {
			return conn, c, nil
		}
		if errors.Is(err, hostpool.ErrReroute) {
			continue
		}
		failures[target]++
		allFailed := !slices.ContainsFunc(r.Targets, func(p *hostpool.Pool) bool { return failures[p] == 0 })
		if allFailed && (engine.Refused(err) || !*c.Failover().Enabled) {
			return nil, nil, c.ConnectFailed(err)
		}
		c.Await(ctx, func(s *hoststate.Snapshot) bool { return !allFailed || s.Answers(recheck) || !borrower.CanUse(target) })
		worthAnotherTry := hostpool.IsWrongServer(err) && time.Since(began) < c.Failover().Timeout
		if failures[target] > 1 && borrower.CanUse(target) && !worthAnotherTry {
			return nil, nil, c.ConnectFailed(err)
		}
	}
	return nil, nil, ctx.Err()
}
