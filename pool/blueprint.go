package pool

import (
	"fmt"
	"reflect"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/drivers"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
)

// blueprint is a pool alias that has been checked, but not started. It is never
// modified.
type blueprint struct {
	name          string
	cfg           *alias.Pool
	options       *options
	source        *dsn.Source
	driver        engine.Driver
	monitorDriver engine.Driver
}

func newBlueprint(name string, cfg alias.Pool, o *options) (*blueprint, error) {
	source, err := dsn.Parse(cfg.URL)
	if err != nil {
		return nil, fmt.Errorf("pools.%s.url: %w", name, err)
	}
	b := &blueprint{name: name, cfg: &cfg, options: o, source: &source}
	settings := engine.Settings{Source: &source, Dial: o.dial}
	var hooks drivers.Hooks
	if b.driver, err = drivers.New(settings, hooks); err != nil {
		return nil, fmt.Errorf("pools.%s.url: %w", name, err)
	}
	if b.monitorDriver, err = drivers.New(drivers.ForMonitors(settings, cfg.Monitoring.Options), hooks); err != nil {
		return nil, fmt.Errorf("pools.%s.monitoring: %w", name, err)
	}
	return b, nil
}

// resizes reports whether other differs at most in what a running pool can take on.
func (b *blueprint) resizes(other *blueprint) bool {
	fixed := func(p alias.Pool) alias.Pool {
		p.MinConns, p.MaxConns, p.AcquireTimeout, p.IdleTimeout, p.MaxLifetime = 0, 0, 0, 0, 0
		p.Failover.Mode = "" // each alias has its own copy
		return p
	}
	return b.name == other.name && reflect.DeepEqual(fixed(*b.cfg), fixed(*other.cfg))
}
