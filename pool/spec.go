package pool

import (
	"fmt"
	"maps"
	"reflect"
	"slices"
	"sync/atomic"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/discovery/rds"
	"github.com/standfast-db/standfast/internal/discovery/resolve"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/drivers"
	"github.com/standfast-db/standfast/internal/engine/postgres"
	"github.com/standfast-db/standfast/internal/ownwrites"
	"github.com/standfast-db/standfast/internal/session/commits"
	"github.com/standfast-db/standfast/internal/wiring/event"
)

// poolSpec is a pool alias that has been checked, but not started. It is never
// modified.
type poolSpec struct {
	name          string
	ref           ownwrites.Ref
	cfg           *alias.Pool
	chosen        chosen
	options       *options
	resolver      *resolve.Resolver
	source        *dsn.Source
	driver        engine.Driver
	monitorDriver engine.Driver
	postgres      *postgres.Driver // the one inside driver, or nil on MySQL
	commits       *commits.Table
	extras        []engine.ExtraQuery // what the topology monitor's probes also ask
}

func (r *Registry) newSpec(name string, cfg alias.Pool, chosen chosen) (*poolSpec, error) {
	o := r.options
	warn := func(text string) { r.events.publish(name, event.Event{Kind: event.Warning, Message: text}) }
	source, err := dsn.Parse(cfg.URL)
	if err != nil {
		return nil, fmt.Errorf("pools.%s.url: %w", name, err)
	}
	s := &poolSpec{name: name, ref: ownwrites.NewRef(runningPools{r}, name, fold(name), &source), cfg: &cfg, chosen: chosen, options: o, resolver: r.resolver, source: &source}
	if cfg.PasswordFile != "" {
		if _, err := readPassword(cfg.PasswordFile); err != nil {
			return nil, fmt.Errorf("pools.%s.password_file: %w", name, err)
		}
	}
	s.commits, err = commits.New(&source, cfg.CommitTable, func(text string, cause error) {
		r.events.publish(name, event.Event{Kind: event.Warning, Message: text, Err: cause})
	})
	if err != nil {
		return nil, fmt.Errorf("pools.%s.commit_table: %w", name, err)
	}
	settings := engine.Settings{Source: &source, Dial: o.dial, Machine: o.machine, Credentials: s.logins, StatementCache: *cfg.StatementCache}
	settings.SetPins = slices.ContainsFunc(source.Hosts, isRDSProxy)
	hooks := drivers.Hooks{Pgx: forPool(name, o.pgxConfig), MySQL: forPool(name, o.mysqlConfig)}
	if s.driver, err = drivers.New(settings, hooks); err != nil {
		return nil, fmt.Errorf("pools.%s.url: %w", name, err)
	}
	if s.monitorDriver, err = drivers.New(s.monitorSettings(settings), hooks); err != nil {
		return nil, fmt.Errorf("pools.%s.monitoring: %w", name, err)
	}
	if len(cfg.Monitoring.Options) > 0 {
		s.monitorDriver = fallbackDriver{Driver: s.monitorDriver, pool: s.driver, warned: new(atomic.Bool), warn: func(refusal error) {
			r.events.publish(name, event.Event{Kind: event.Warning, Message: "the monitors' own login is refused, so they use the pool's", Err: refusal})
		}}
	}
	discovery, err := rds.NewDiscovery(source.Hosts, engine.Dialect(cfg.Topology.Dialect), cfg.Topology.HostPattern, warn)
	if err != nil {
		return nil, fmt.Errorf("pools.%s.topology.host_pattern: %w", name, err)
	}
	s.postgres, _ = s.driver.(*postgres.Driver)
	s.driver = discovery.Adapt(s.driver, *cfg.Topology.GreenNodeReplacement)
	s.monitorDriver = discovery.Adapt(s.monitorDriver, *cfg.Topology.GreenNodeReplacement)
	s.extras = []engine.ExtraQuery{discovery.Ask}
	if s.postgres != nil {
		s.extras = append(s.extras, s.postgres.AskStoredNames)
	}
	if cfg.Failover.MaxLag > 0 {
		s.extras = append(s.extras, engine.AskProgress)
	}
	return s, nil
}

func isRDSProxy(addr dsn.Addr) bool {
	kind, _ := rds.Recognise(addr.Host)
	return kind == rds.Proxy
}

// monitorSettings returns the pool's settings as its monitors connect with them.
func (s *poolSpec) monitorSettings(settings engine.Settings) engine.Settings {
	options := s.cfg.Monitoring.Options
	settings = drivers.ForMonitors(settings, options)
	user, ownUser := options["user"]
	_, ownPassword := options["password"]
	if fetch := s.options.poolCredentials[s.name]; fetch != nil && ownUser && !ownPassword {
		settings.Credentials = s.monitorLogins(fetch, user)
	}
	return settings
}

// monitorLogin returns the options with which the monitors connect.
func (s *poolSpec) monitorLogin() engine.DialOptions {
	return engine.DialOptions{Driver: s.monitorDriver, Timeout: s.cfg.Monitoring.ConnectTimeout}
}

// canResizeTo reports whether other differs at most in what a running pool can take on.
func (s *poolSpec) canResizeTo(other *poolSpec) bool {
	fixed := func(p alias.Pool) alias.Pool {
		p.MinConns, p.MaxConns, p.AcquireTimeout, p.IdleTimeout, p.MaxLifetime = 0, 0, 0, 0, 0
		p.Failover.Mode = "" // each alias has its own copy
		return p
	}
	return s.name == other.name && s.chosen == other.chosen && reflect.DeepEqual(fixed(*s.cfg), fixed(*other.cfg))
}

// sharesHost reports whether the two URLs have a host in common.
func (s *poolSpec) sharesHost(other *poolSpec) bool {
	return slices.ContainsFunc(s.source.Hosts, func(addr dsn.Addr) bool { return slices.Contains(other.source.Hosts, addr) })
}

// sameDatabase reports whether a call does the same on a connection of either pool.
func (s *poolSpec) sameDatabase(other *poolSpec) bool {
	a, b := *s.source, *other.source
	a.Options, b.Options = maps.Clone(a.Options), maps.Clone(b.Options)
	a.Options.Del("application_name")
	b.Options.Del("application_name")
	return reflect.DeepEqual(a, b) && s.cfg.PasswordFile == other.cfg.PasswordFile && s.cfg.CommitTable == other.cfg.CommitTable
}
