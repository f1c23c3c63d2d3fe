package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/pool"
)

const (
	defaultConfig = "standfast.yaml"
	closeTimeout  = 5 * time.Second
)

func configPath(args []string) string {
	if len(args) == 0 {
		return defaultConfig
	}
	return args[0]
}

// load returns the resolved configuration that args name.
func load(args []string) (alias.Config, error) {
	cfg, err := alias.Load(configPath(args))
	switch {
	case len(args) == 0 && errors.Is(err, fs.ErrNotExist):
		return cfg, fmt.Errorf("there is no %s in this folder; name the configuration file as an argument", defaultConfig)
	case errors.As(err, new(*fs.PathError)):
		return cfg, err
	case err != nil:
		return cfg, byLine(err)
	}
	cfg, err = cfg.Resolve()
	return cfg, byLine(err)
}

const urlHelp = `URL is a connection string in any form, as sql.Open("standfast", URL) takes it.
Put it in single quotes. Other users of this machine can see a command line, so
leave the password out: add the option password_file=PATH, or for PostgreSQL
use PGPASSWORD or ~/.pgpass.`

// loadFileOrURL is load for a command that also takes a connection string.
func loadFileOrURL(args []string) (alias.Config, error) {
	if !isConnectionString(configPath(args)) {
		return load(args)
	}
	cfg, err := alias.FromURL(args[0])
	if err != nil {
		return cfg, byLine(fmt.Errorf("the argument names no file, and is no valid connection string: %w", err))
	}
	cfg, err = cfg.Resolve()
	return cfg, byLine(err)
}

// configTitle is what a report calls the configuration that args name.
func configTitle(args []string) string {
	if isConnectionString(configPath(args)) {
		return "the connection string"
	}
	return configPath(args)
}

// byLine splits the error of a configuration, which has one mistake to a line.
func byLine(err error) error {
	if err == nil {
		return nil
	}
	var mistakes []error
	for line := range strings.SplitSeq(err.Error(), "\n") {
		mistakes = append(mistakes, errors.New(strings.TrimSpace(line)))
	}
	return errors.Join(mistakes...)
}

// open opens a registry that logs nothing, and keeps no spare connections: the
// database may be short of them when an operator comes to look.
func open(cfg alias.Config, opts ...pool.Option) (*pool.Registry, error) {
	cfg.Pools = maps.Clone(cfg.Pools)
	for name, p := range cfg.Pools {
		p.MinConns = 0
		cfg.Pools[name] = p
	}
	reg, err := pool.Open(cfg, append(opts, pool.WithLogger(slog.New(slog.DiscardHandler)))...)
	return reg, byLine(err)
}

func closeRegistry(reg *pool.Registry) {
	ctx, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	_ = reg.Close(ctx) // it only tells of aborted calls, whose callers have reported them
}

// awaitHosts returns when each host has answered or failed, or when ctx ends.
// No event tells of a host's first answer, so it polls.
func awaitHosts(ctx context.Context, reg *pool.Registry) {
	unheard := func(p pool.PoolStats) bool {
		return slices.ContainsFunc(p.Hosts, func(h pool.HostStats) bool { return h.State == pool.HostUnknown })
	}
	for slices.ContainsFunc(reg.Stats().Pools, unheard) {
		select {
		case <-ctx.Done():
			return
		case <-time.After(10 * time.Millisecond):
		}
	}
}

// auditOnly leaves out the aliases and pools that the audit trail does not use.
func auditOnly(cfg alias.Config) (alias.Config, error) {
	used := alias.Config{Audit: cfg.Audit, Pools: map[string]alias.Pool{}, Aliases: map[string]alias.Alias{}}
	keep := func(name string) {
		if a, ok := cfg.Aliases[name]; ok {
			a.FailFast = false // no caller here is in a hurry
			used.Aliases[name], used.Pools[a.Pool] = a, cfg.Pools[a.Pool]
		}
	}
	keep(cfg.Audit.Alias)
	for _, logger := range cfg.Audit.Loggers {
		keep(logger.Alias)
	}
	if len(used.Aliases) == 0 {
		return used, errors.New("the configuration has no audit trail; set audit.alias")
	}
	return used, nil
}
