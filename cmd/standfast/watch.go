package main

import (
	"context"
	"strings"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/wiring/eventjson"
	"github.com/standfast-db/standfast/pool"
)

var watchCommand = &command{
	name: "watch",
	help: `Show the present state of each host and alias, then each event as it happens:
a host goes down or comes back, the writer changes, an alias trips or clears.
It runs until Ctrl-C or SIGTERM, also while the databases are down.

It asks the hosts by itself, over one connection to each. So it shows what a
service on this machine would see, not what a running service has seen.

Usage:
  standfast watch [flags] [CONFIG | URL]

CONFIG is a YAML or JSON file, by default standfast.yaml.

` + urlHelp + `

Flags:
  --interval DURATION   The longest pause between two probes of a host (default 1s)
  --json                Print one JSON object per line

Examples:
  standfast watch /etc/shop/standfast.yaml
  standfast watch 'postgres://app@db1,db2/shop?password_file=/run/secrets/db'
  standfast watch --json | jq 'select(.kind == "writer-changed") | .host'

Exit codes:
  0  It was ended by Ctrl-C or SIGTERM
  1  The output cannot be written
  2  The command line is wrong
  3  The configuration is invalid or cannot be read
`,
	maxArgs:  1,
	takesURL: true,
	setUp: func(f *flagSet) action {
		interval := f.duration("interval", time.Second, 100*time.Millisecond)
		return func(out *output, args []string) (exitCode, error) { return watch(out, args, *interval) }
	},
}

const (
	// startupWait bounds the wait for the state that watch starts with.
	startupWait = 10 * time.Second
	eventTime   = "2006-01-02T15:04:05.000Z"
)

type stateLine struct {
	Time     time.Time `json:"time"`
	Kind     string    `json:"kind"`
	Warnings []string  `json:"warnings"`
	state
}

func watch(out *output, args []string, interval time.Duration) (exitCode, error) {
	cfg, err := loadFileOrURL(args)
	if err != nil {
		return exitInput, err
	}
	// A service notices faults through its own calls. watch makes none, so it
	// probes at least once per interval.
	for name, p := range cfg.Pools {
		p.Topology.Refresh = min(p.Topology.Refresh, interval)
		p.Topology.HighRefresh = min(p.Topology.HighRefresh, p.Topology.Refresh)
		cfg.Pools[name] = p
	}
	ctx, stop := interruptible()
	reg, err := open(cfg)
	if err != nil {
		stop()
		return exitInput, err
	}
	defer closeRegistry(reg)
	defer stop() // first, to release the subscriber

	waitCtx, cancel := context.WithTimeout(ctx, startupWait)
	defer cancel()
	awaitHosts(waitCtx, reg)
	// Subscribing before the state is read may repeat a change, but misses none.
	events := make(chan pool.Event)
	reg.Subscribe(func(e pool.Event) {
		select {
		case events <- e:
		case <-ctx.Done():
		}
	})
	printState(out, reg, warnings(cfg.Warnings(), reg.RecentEvents()))
	for out.flush() == nil {
		select {
		case <-ctx.Done():
			return exitOK, nil
		case e := <-events:
			printEvent(out, e)
		}
	}
	return exitProblem, nil
}

func printState(out *output, reg *pool.Registry, warnings []string) {
	now := stateLine{Time: time.Now().UTC(), Kind: "state", Warnings: warnings, state: stateOf(reg.Stats())}
	if out.json {
		out.object(now)
		return
	}
	now.print(out)
	for _, warning := range warnings {
		out.line("Warning: %s", warning)
	}
	out.line("%s  watching; Ctrl-C ends it", now.Time.Format(eventTime))
}

func printEvent(out *output, e pool.Event) {
	if !out.json {
		out.line("%s  %-14s  %s", e.Time.UTC().Format(eventTime), e.Kind, describe(e))
		return
	}
	line := eventjson.From(e)
	line.Time = line.Time.UTC()
	out.object(line)
}

// describe tells an event in one sentence, with the names that its message lacks.
func describe(e pool.Event) string {
	var names []string
	for _, about := range [][2]string{{"pool", e.Pool}, {"alias", e.Alias}, {"host", dsn.Label(e.Host, e.IP)}} {
		label, name := about[0], about[1]
		inMessage := label != "pool" && strings.Contains(e.Message, name)
		if name != "" && !inMessage {
			names = append(names, label+" "+name)
		}
	}
	text := e.Message
	if len(names) > 0 {
		text = strings.Join(names, ", ") + ": " + text
	}
	if e.Err != nil {
		text += " (" + trimLibraryName(e.Err.Error()) + ")"
	}
	return text
}
