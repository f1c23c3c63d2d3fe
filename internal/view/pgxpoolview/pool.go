package pgxpoolview

import (
	"context"
	"errors"
	"math"
	"net"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/standfast-db/standfast/internal/engine/postgres"
)

// aliasPool is a pgxpool whose hooks lead to an alias.
type aliasPool struct {
	*pgxpool.Pool
	gate *gate
	ctx  context.Context // ends when the pool is closed
}

func newAliasPool(alias Alias, b Binding) (*aliasPool, error) {
	settings, err := b.Settings()
	if err != nil {
		return nil, err
	}
	cfg, err := pgxpool.ParseConfig("host=/standfast/pgxpool-has-no-connection-string sslmode=disable")
	if err != nil {
		return nil, err
	}
	p := &aliasPool{gate: newGate(alias, settings.Tracer)}

	// Each connect replaces all of ConnConfig. Metrics libraries name a pool by these fields.
	first := settings.Source.Hosts[0]
	cfg.ConnConfig.Host, cfg.ConnConfig.Port = first.Host, uint16(first.Port)
	cfg.ConnConfig.User, cfg.ConnConfig.Database = settings.Source.User, settings.Source.Database
	cfg.ConnConfig.Tracer = p.gate
	cfg.ConnConfig.LookupFunc = func(context.Context, string) ([]string, error) { return nil, postgres.ErrConfigCopied }
	cfg.ConnConfig.DialFunc = func(context.Context, string, string) (net.Conn, error) { return nil, postgres.ErrConfigCopied }

	cfg.MaxConns = int32(min(settings.MaxConns, math.MaxInt32))
	cfg.MaxConnLifetimeJitter = settings.MaxLifetime / 10
	cfg.MaxConnLifetime = settings.MaxLifetime - cfg.MaxConnLifetimeJitter
	cfg.MaxConnIdleTime, cfg.PingTimeout = settings.IdleTimeout, b.Cluster().ConnectTimeout()
	cfg.HealthCheckPeriod = settings.UpkeepInterval

	cfg.BeforeConnect = func(ctx context.Context, cfg *pgx.ConnConfig) error {
		switch {
		case ctx.Value(fetchCtxKey{}) != nil:
			p.ctx = ctx
			return errOnlyFetchedCtx
		case ctx.Done() != p.ctx.Done(): // another pool's, whose changes to cfg would be ignored
			return postgres.ErrConfigCopied
		}
		return connect(ctx, alias, cfg)
	}
	cfg.AfterConnect = runHooks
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
