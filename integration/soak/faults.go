package main

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// fault breaks a healthy cluster, and leaves it with a primary and two standbys.
// A standby that it restarts must catch up, as Follow makes it do: on MariaDB it
// has forgotten commits that it acknowledged, and the next fault could lose them.
type fault struct {
	name  string
	apply func(*rig, context.Context) error
}

// faults leaves out what docs/failover.md says that no client can cover. So a
// former primary that never went down is unfenced only once the pool has moved,
// and one that did go down returns only after the promotion.
var faults = []fault{
	{"kill, restart", func(r *rig, ctx context.Context) error {
		return steps(ctx, r.kill, r.meddle, r.start, r.reconnect)
	}},
	{"shut down, restart", func(r *rig, ctx context.Context) error {
		return steps(ctx, r.stop, r.meddle, r.start, r.reconnect)
	}},
	{"freeze, thaw", func(r *rig, ctx context.Context) error {
		return steps(ctx, r.freeze, r.meddle, r.outlast, r.thaw)
	}},
	{"demote, reopen", func(r *rig, ctx context.Context) error {
		return steps(ctx, r.demote, r.meddle, r.linger, r.reopen)
	}},
	{"kill connections", func(r *rig, ctx context.Context) error {
		return steps(ctx, r.killConnections, r.rush, r.killConnections, r.rush, r.killConnections)
	}},
	{"reload", func(r *rig, ctx context.Context) error {
		return steps(ctx, r.reload, r.rush, r.reload)
	}},
	{"restart the pool", func(r *rig, ctx context.Context) error {
		return steps(ctx, r.restartPool, r.rush, r.restartPool)
	}},
	{"kill a standby", func(r *rig, ctx context.Context) error {
		n := r.standbys()[r.rand.IntN(2)]
		n.Kill()
		return steps(ctx, r.load.AwaitProgress, func(ctx context.Context) error { return n.Follow(ctx, r.primary) })
	}},
	{"freeze one or both standbys", func(r *rig, ctx context.Context) error {
		frozen := r.standbys()[r.rand.IntN(2):] // with both, commits hang on a healthy primary
		return errors.Join(onEach(frozen, (*testdb.Node).Freeze), r.outlast(ctx), onEach(frozen, (*testdb.Node).Thaw))
	}},
	{"demote, promote", func(r *rig, ctx context.Context) error {
		return steps(ctx, r.demote, r.meddle, r.promote, r.load.AwaitProgress, r.rebuild)
	}},
	{"kill, reload, promote", func(r *rig, ctx context.Context) error {
		return steps(ctx, r.kill, r.reload, r.promote, r.load.AwaitProgress, r.rebuild)
	}},
	{"kill, promote, old primary returns", func(r *rig, ctx context.Context) error {
		return steps(ctx, r.kill, r.promote, r.startFormer, r.meddle, r.unfence, r.load.AwaitProgress,
			r.rush, r.killConnections, r.load.AwaitProgress, r.restartPool, r.load.AwaitProgress, r.rebuild)
	}},
	{"freeze, promote, old primary returns", func(r *rig, ctx context.Context) error {
		return steps(ctx, r.freeze, r.meddle, r.promote, r.load.AwaitProgress, r.thawFormer, r.unfence, r.linger, r.rebuild)
	}},
	{"kill, promote, only the old primary is up", func(r *rig, ctx context.Context) error {
		return steps(ctx, r.kill, r.promote, r.startFormer, r.unfence, r.load.AwaitProgress,
			r.rush, r.kill, r.linger, r.restartPool, r.linger, r.start, r.rebuild, r.reconnect)
	}},
	{"switch over beside a stale primary", func(r *rig, ctx context.Context) error {
		return steps(ctx, r.leaveStale, r.rush, r.demote, r.meddle, r.linger, r.promoteThird, r.load.AwaitProgress, r.rebuild)
	}},
	{"fail over beside a stale primary", func(r *rig, ctx context.Context) error {
		return steps(ctx, r.leaveStale, r.rush, r.kill, r.meddle, r.linger, r.promoteThird, r.load.AwaitProgress, r.rebuild)
	}},
	{"lose both standbys, kill, promote", func(r *rig, ctx context.Context) error {
		return steps(ctx, r.cutOffStandbys, r.abandonCommits, r.meddle, r.kill, r.promote, r.load.AwaitProgress, r.rebuild)
	}},
	{"overload", func(r *rig, ctx context.Context) error {
		return r.withoutTrip(r.flood)(ctx)
	}},
	{"overload, kill, promote", func(r *rig, ctx context.Context) error {
		return steps(ctx, r.underFlood(r.kill, r.meddle, r.promote), r.load.AwaitProgress, r.rebuild)
	}},
	{"cancel slow calls", func(r *rig, ctx context.Context) error {
		return r.withoutTrip(r.abandon(r.meddle))(ctx)
	}},
	{"DNS down, kill connections", func(r *rig, ctx context.Context) error {
		return steps(ctx, r.breakDNS, r.withoutTrip(r.meddle, r.load.AwaitProgress, r.killConnections, r.load.AwaitProgress), r.mendDNS)
	}},
	{"DNS down, kill, promote", func(r *rig, ctx context.Context) error {
		return steps(ctx, r.breakDNS, r.kill, r.meddle, r.promote, r.load.AwaitProgress, r.rebuild, r.mendDNS)
	}},
	{"standbys lag", func(r *rig, ctx context.Context) error {
		return steps(ctx, r.lag, r.rush, r.meddle, r.linger, r.rush, r.linger, r.catchUp)
	}},
	{"standbys lag, kill, promote", func(r *rig, ctx context.Context) error {
		return steps(ctx, r.lag, r.linger, r.rush, r.kill, r.linger, r.catchUp, r.promote, r.load.AwaitProgress, r.rebuild)
	}},
	{"open transactions, kill connections", func(r *rig, ctx context.Context) error {
		return steps(ctx, r.underFamily(together(), r.killConnections), r.load.AwaitProgress, r.underTransfer(r.killConnections))
	}},
	{"open transactions, kill, promote", func(r *rig, ctx context.Context) error {
		return steps(ctx, r.underFamily(r.hideNextKey, r.kill, r.promote), r.load.AwaitProgress, r.rebuild)
	}},
	{"promote beside a live primary", func(r *rig, ctx context.Context) error {
		if r.cluster.Engine == dsn.Postgres {
			return steps(ctx, r.promote, r.load.AwaitProgress, r.unfence, r.linger, r.rebuild)
		}
		return steps(ctx, r.promote, r.linger, r.rebuild) // without timelines the pool stays until rebuild kills it
	}},
}

func faultsNamed(text string) []fault {
	return slices.DeleteFunc(slices.Clone(faults), func(f fault) bool { return !strings.Contains(f.name, text) })
}
