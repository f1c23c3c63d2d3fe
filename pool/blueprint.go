package pool

import (
	"fmt"
	"reflect"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/drivers"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/event"
	"github.com/standfast-db/standfast/internal/rds"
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
	extras        []engine.ExtraQuery // of the topology monitor
}

func (r *Registry) plan(name string, cfg alias.Pool) (*blueprint, error) {
	o := r.options
	warn := func(text string) { r.events.publish(name, event.Event{Kind: event.Warning, Message: text}) }
	source, err := dsn.Parse(cfg.URL)
	if err != nil {
		return nil, fmt.Errorf("pools.%s.url: %w", name, err)
	}
	b := &blueprint{name: name, cfg: &cfg, options: o, source: &source}
	if cfg.PasswordFile != "" {
		if _, err := readPassword(cfg.PasswordFile); err != nil {
			return nil, fmt.Errorf("pools.%s.password_file: %w", name, err)
		}
	}
	settings := engine.Settings{Source: &source, Dial: o.dial, Credentials: b.login, StatementCache: *cfg.StatementCache}
	hooks := drivers.Hooks{Pgx: forPool(name, o.pgxConfig), MySQL: forPool(name, o.mysqlConfig)}
	if b.driver, err = drivers.New(settings, hooks); err != nil {
		return nil, fmt.Errorf("pools.%s.url: %w", name, err)
	}
	if b.monitorDriver, err = drivers.New(drivers.ForMonitors(settings, cfg.Monitoring.Options), hooks); err != nil {
		return nil, fmt.Errorf("pools.%s.monitoring: %w", name, err)
	}
	discovery, err := rds.NewDiscovery(source.Hosts, engine.Dialect(cfg.Topology.Dialect), cfg.Topology.HostPattern, warn)
	if err != nil {
		return nil, fmt.Errorf("pools.%s.topology.host_pattern: %w", name, err)
	}
	b.driver = discovery.Adapt(b.driver, *cfg.Topology.GreenNodeReplacement)
	b.monitorDriver = discovery.Adapt(b.monitorDriver, *cfg.Topology.GreenNodeReplacement)
	if b.extras = []engine.ExtraQuery{discovery.Ask}; cfg.Failover.MaxLag > 0 {
		b.extras = append(b.extras, engine.AskProgress)
	}
	return b, nil
}

// sized returns b with the sizes that its pool has taken on since.
func (b *blueprint) sized(cfg *alias.Pool) *blueprint {
	resized := *b
	resized.cfg = cfg
	return &resized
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
