package pool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/standfast-db/standfast/internal/engine/postgres"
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
	h.pgxpool.mu.Lock()
	defer h.pgxpool.mu.Unlock()
	b := h.binding.Load()
	if b.err != nil {
		return nil, b.err
	}
	p := h.pgxpool.current.Load()
	if p == nil || p.ctx.Err() != nil {
		var err error
		if p, err = newPgxpool(b); err != nil {
			return nil, fmt.Errorf("standfast: alias %q: %w", b.name, err)
		}
		h.pgxpool.current.Store(p)
	}
	return p.Pool, nil
}

// pgxpoolHolder holds the pgxpool of an alias, once someone has asked for it.
type pgxpoolHolder struct {
	mu      sync.Mutex // held while one is made
	current atomic.Pointer[aliasPgxpool]
}

// aliasPgxpool is a pgxpool whose hooks lead to an alias.
type aliasPgxpool struct {
	*pgxpool.Pool
	gate *pgxpoolGate
	ctx  context.Context // ends when the pool is closed
}

func newPgxpool(b *binding) (*aliasPgxpool, error) {
	c, h := b.cluster(), b.handle
	tracer, err := c.postgres.Tracer()
	if err != nil {
		return nil, err
	}
	cfg, err := pgxpool.ParseConfig("host=/standfast/pgxpool-has-no-connection-string sslmode=disable")
	if err != nil {
		return nil, err
	}
	p := &aliasPgxpool{gate: newPgxpoolGate(h, tracer)}

	// Each connect replaces all of ConnConfig. Metrics libraries name a pool by these fields.
	first := c.source.Hosts[0]
	cfg.ConnConfig.Host, cfg.ConnConfig.Port = first.Host, uint16(first.Port)
	cfg.ConnConfig.User, cfg.ConnConfig.Database = c.source.User, c.source.Database
	cfg.ConnConfig.Tracer = p.gate
	cfg.ConnConfig.LookupFunc = func(context.Context, string) ([]string, error) { return nil, postgres.ErrConfigCopied }
	cfg.ConnConfig.DialFunc = func(context.Context, string, string) (net.Conn, error) { return nil, postgres.ErrConfigCopied }

	sizes := c.sizes.Load()
	cfg.MaxConns = int32(min(cmp.Or(b.cfg.MaxConns, sizes.MaxConns), math.MaxInt32))
	cfg.MaxConnLifetimeJitter = sizes.MaxLifetime / 10
	cfg.MaxConnLifetime = sizes.MaxLifetime - cfg.MaxConnLifetimeJitter
	cfg.MaxConnIdleTime, cfg.PingTimeout = sizes.IdleTimeout, c.cfg.ConnectTimeout
	cfg.HealthCheckPeriod = c.upkeepInterval()

	cfg.BeforeConnect = func(ctx context.Context, cfg *pgx.ConnConfig) error {
		switch {
		case ctx.Value(fetchCtxKey{}) != nil:
			p.ctx = ctx
			return errOnlyFetchedCtx
		case ctx.Done() != p.ctx.Done(): // another pool's, whose changes to cfg would be ignored
			return postgres.ErrConfigCopied
		}
		return h.connectForPgxpool(ctx, cfg)
	}
	cfg.AfterConnect = runPgxpoolHooks
	cfg.ShouldPing = shouldPing
	cfg.PrepareConn = prepareConn
	cfg.BeforeClose = awaitCleanup
	if p.Pool, err = pgxpool.NewWithConfig(context.Background(), cfg); err != nil {
		return nil, err
	}
	if _, err := p.Acquire(context.WithValue(context.Background(), fetchCtxKey{}, true)); !errors.Is(err, errOnlyFetchedCtx) {
		p.Close()
		return nil, err
	}
	return p, nil
}

// A pgxpool does not say whether it is closed, but its connects get a context that ends then.
// fetchCtxKey marks a connect that only fetches that context.
type fetchCtxKey struct{}

var errOnlyFetchedCtx = errors.New("no connection was wanted")

// releaseWaiters ends the acquires that are under way with err.
func (s *pgxpoolHolder) releaseWaiters(err error) {
	if p := s.current.Load(); p != nil && err != nil {
		p.gate.releaseWaiters(err)
	}
}

// afterRebind follows a reload, or the start of Close.
func (s *pgxpoolHolder) afterRebind(old, b *binding) {
	s.releaseWaiters(cmp.Or(b.err, b.gate.Err()))
	if p := s.current.Load(); p != nil && (b.err != nil || b.group != old.group) {
		p.Reset() // or its idle connections would keep the old hosts open
	}
}

// close waits until the connections have been released, or a little longer than abort.
func (s *pgxpoolHolder) close(abort <-chan struct{}) {
	s.mu.Lock()
	p := s.current.Load()
	s.mu.Unlock()
	if p == nil {
		return
	}
	closed := make(chan struct{})
	go func() { // pgxpool has no way to give up a connection that is never released
		p.Close()
		close(closed)
	}()
	select {
	case <-closed:
	case <-abort:
		select {
		case <-closed:
		case <-time.After(pgxpoolGrace):
		}
	}
}
