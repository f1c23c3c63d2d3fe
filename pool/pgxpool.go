package pool

import (
	"cmp"
	"context"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/view/pgxpoolview"
)

// pgxpoolGrace is how long aborted calls get to release their connections to a pgxpool.
const pgxpoolGrace = stragglerGrace / 2

// Pgxpool returns a real pgxpool for an alias on PostgreSQL, for libraries that take nothing
// else. Prefer [DB.Pgx], which shares the alias's connections and hides more failures.
//
// Its connections are its own: up to the alias's max_conns, or else the pool's, as of the first
// call. They go to the alias's hosts, obey its fail-fast gate, and are aborted by EFM and on a
// replaced writer. A call in flight then gets pgx's error, and is never repeated. Neither
// exactly_once nor bookmarks apply.
//
// All callers get the same pool, or a new one if it has been closed. [Registry.Close] closes it,
// but cannot end the goroutine that waits for a connection which is never released.
func (db *DB) Pgxpool() (*pgxpool.Pool, error) {
	h := db.handle
	if err := h.needsPostgres("a pgxpool"); err != nil {
		return nil, err
	}
	return h.pgxpool.Get(pgxpoolAlias{h})
}

// rebindPgxpool follows a reload, or the start of Close.
func (h *handle) rebindPgxpool(old, b *binding) {
	h.pgxpool.ReleaseWaiters(cmp.Or(b.err, b.gate.Err()))
	if b.err != nil || b.group != old.group {
		h.pgxpool.Reset() // or its idle connections would keep the old hosts open
	}
}

// pgxpoolAlias implements pgxpoolview.Alias.
type pgxpoolAlias struct{ h *handle }

func (a pgxpoolAlias) Binding() pgxpoolview.Binding { return pgxpoolBinding{a.h.binding.Load()} }

// pgxpoolBinding implements pgxpoolview.Binding.
type pgxpoolBinding struct{ b *binding }

func (p pgxpoolBinding) Borrower() hostpool.Borrower  { return p.b }
func (p pgxpoolBinding) Cluster() pgxpoolview.Cluster { return pgxpoolCluster{p.b.cluster()} }
func (p pgxpoolBinding) Ended() error                 { return p.b.err }
func (p pgxpoolBinding) Tripped() error               { return p.b.gate.Err() }
func (p pgxpoolBinding) Route() *route                { return p.b.route() }
func (p pgxpoolBinding) Pick(r *route) *hostpool.Pool { return p.b.group.router.Pick(r) }

func (p pgxpoolBinding) Admit(ctx context.Context) error {
	for {
		r := p.b.route()
		if err := p.b.admit(); err != nil || !r.Snapshot.Resting || !p.b.current() {
			return err
		}
		if err := p.b.wake(ctx, r); err != nil {
			return err
		}
	}
}

func (p pgxpoolBinding) AwaitHost(ctx context.Context, r *route) error { return p.b.awaitHost(ctx, r) }

func (p pgxpoolBinding) Settings() (pgxpoolview.Settings, error) {
	c := p.b.cluster()
	sizes := c.sizes.Load()
	tracer, err := c.postgres.Tracer()
	return pgxpoolview.Settings{
		Source: c.source, Tracer: tracer, MaxConns: cmp.Or(p.b.cfg.MaxConns, sizes.MaxConns),
		MaxLifetime: sizes.MaxLifetime, IdleTimeout: sizes.IdleTimeout, UpkeepInterval: c.upkeepInterval(),
	}, err
}

// pgxpoolCluster implements pgxpoolview.Cluster.
type pgxpoolCluster struct{ c *cluster }

func (p pgxpoolCluster) ConnectTimeout() time.Duration { return p.c.cfg.ConnectTimeout }
func (p pgxpoolCluster) Failover() *failover.Config    { return &p.c.cfg.Failover }
func (p pgxpoolCluster) Snapshot() *hoststate.Snapshot { return p.c.monitor.Snapshot() }
func (p pgxpoolCluster) Refresh()                      { p.c.monitor.Refresh() }
func (p pgxpoolCluster) ConnectFailed(err error) error { return connectFailed(p.c.name, err) }

func (p pgxpoolCluster) Await(ctx context.Context, willDo func(*hoststate.Snapshot) bool) {
	p.c.await(ctx, willDo)
}

func (p pgxpoolCluster) RetireIfDemoted(ctx context.Context, conn *hostpool.Conn) {
	lease{conn}.Demoted(ctx)
}

func (p pgxpoolCluster) RunHooks(ctx context.Context, conn *hostpool.Conn, native *pgx.Conn, reusable func() bool) error {
	c := p.c
	if c.options.hook == nil {
		return nil
	}
	return conn.Within(ctx, c.cfg.ConnectTimeout, func(ctx context.Context) error {
		return c.options.runHooks(ctx, &NewConn{Pool: c.name, Host: conn.Pool().Addr().String(), native: native}, reusable)
	})
}
