package sqldriver

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/pool"
)

const (
	// urlName is what alias.FromURL calls its pool and its alias.
	urlName = "default"
	// noLimit leaves the number of connections to database/sql.
	noLimit = 10_000
	// noLimitIdleTimeout gives the server its connections back soon after a burst.
	noLimitIdleTimeout = time.Minute
	// tidyTimeout is how long a registry without callers may take to stop the statements that
	// they have abandoned.
	tidyTimeout = 5 * time.Second
)

// source is an alias, with the registry that was opened for it, if any.
type source struct {
	connector driver.Connector
	layer     Layer
	own       *pool.Registry
	cfg       alias.Config // of own
}

func openAlias(name string, layer Layer) (*source, error) {
	db, err := pool.Get(name)
	if err != nil {
		return nil, err
	}
	return &source{connector: db.Connector(), layer: layer}, nil
}

func openRegistry(cfg alias.Config, layer Layer) (*source, error) {
	if p := cfg.Pools[urlName]; p.MaxConns == 0 {
		p.MaxConns, p.IdleTimeout = noLimit, cmp.Or(p.IdleTimeout, noLimitIdleTimeout)
		cfg.Pools[urlName] = p
	}
	registry, err := pool.Open(cfg)
	if err != nil {
		return nil, fmt.Errorf("standfast: %w", err)
	}
	db, err := registry.Get(urlName)
	if err != nil {
		return nil, errors.Join(err, registry.Close(context.Background()))
	}
	return &source{connector: db.Connector(), layer: layer, own: registry, cfg: cfg}, nil
}

// stopWaiting makes calls fail while the database is down, those that wait for it already too.
// With a plain driver they would have failed before Close, and a program that waits for its
// workers after Close must not hang in an outage.
func (s *source) stopWaiting() {
	cfg, a := s.cfg, s.cfg.Aliases[urlName]
	if a.FailFast {
		return
	}
	a.FailFast, cfg.Aliases = true, maps.Clone(cfg.Aliases)
	cfg.Aliases[urlName] = a
	_ = s.own.Reload(cfg) // it fails if the registry has closed meanwhile, and nobody waits then
}

// close ends the registry in the background, and closes the channel when that is done. No
// caller is left, so its error could only tell of a server that has not answered a goodbye.
func (s *source) close() <-chan struct{} {
	done := make(chan struct{})
	go func() {
		defer close(done)
		ctx, cancel := context.WithTimeout(context.Background(), tidyTimeout)
		defer cancel()
		_ = s.own.Close(ctx)
	}()
	return done
}
