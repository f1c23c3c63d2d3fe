package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/standfast-db/standfast/internal/hostpool/stall"
	"github.com/standfast-db/standfast/internal/phrase"
	"github.com/standfast-db/standfast/pool"
)

var checkCommand = &command{
	name: "check",
	help: `Validate a configuration, show each host's role or what is wrong with it, and
test each alias on a new connection. An alias fails if its commits would wait
for a synchronous standby that is away, or with exactly_once if it could not
use or make its table. It warns if the audit trail could not use its folder or
its table. Nothing is stored.

Usage:
  standfast check [flags] [CONFIG | URL]

CONFIG is a YAML or JSON file, by default standfast.yaml. Each ${VAR} in it must
be set, as it is for the service.

` + urlHelp + `

Flags:
  --offline            Only validate, and connect to nothing
  --strict             Also fail for a warning, or for any host with a problem
  --timeout DURATION   The longest wait for the hosts, and again for the
                       aliases and for the audit table (default 30s)
  --json               Print one JSON object

Examples:
  standfast check /etc/shop/standfast.yaml
  standfast check 'postgres://app@db1,db2/shop?password_file=/run/secrets/db'
  standfast check --offline --strict
  standfast check --json | jq '.pools[].hosts[] | select(.state == "writer")'

Exit codes:
  0  Every alias works, though a host may be down
  1  An alias does not work, or --strict found something
  2  The command line is wrong
  3  The configuration is invalid or cannot be read
`,
	maxArgs:  1,
	takesURL: true,
	setUp: func(f *flagSet) action {
		c := checker{offline: f.Bool("offline", false, ""), strict: f.Bool("strict", false, "")}
		c.timeout = f.duration("timeout", 30*time.Second, time.Millisecond)
		return c.run
	},
}

// testsAtOnce bounds the connections that check opens to one pool.
const testsAtOnce = 2

type checker struct {
	offline, strict *bool
	timeout         *time.Duration
}

type checkReport struct {
	OK       bool     `json:"ok"`
	Warnings []string `json:"warnings"`
	state
}

func (c checker) run(out *output, args []string) (exitCode, error) {
	cfg, err := loadFileOrURL(args)
	if err != nil {
		return exitInput, err
	}
	var opts []pool.Option
	if *c.offline {
		// The drivers check their options only when a registry opens, so open one
		// with a dialer that always fails.
		opts = append(opts, pool.WithDialer(func(context.Context, string, string) (net.Conn, error) {
			return nil, errors.New("offline")
		}))
	}
	reg, err := open(cfg, opts...)
	if err != nil {
		return exitInput, err
	}
	defer closeRegistry(reg)

	var report checkReport
	if *c.offline {
		report.state = untested(stateOf(reg.Stats()))
	} else {
		report.state = c.test(reg)
	}
	report.Warnings = warnings(cfg.Warnings(), reg.RecentEvents())
	if !*c.offline {
		ctx, cancel := context.WithTimeout(context.Background(), *c.timeout)
		defer cancel()
		report.Warnings = append(report.Warnings, auditWarnings(ctx, cfg, reg, report.Aliases)...)
	}
	failed, unhealthy := c.countProblems(report.state)
	failsStrict := *c.strict && (unhealthy > 0 || len(report.Warnings) > 0)
	report.OK = failed == 0 && !failsStrict
	if out.json {
		out.object(report)
	} else {
		c.print(out, configTitle(args), report)
	}
	if !report.OK {
		return exitProblem, nil
	}
	return exitOK, nil
}

func untested(s state) state {
	for _, p := range s.Pools {
		for i, h := range p.Hosts {
			p.Hosts[i] = hostState{Addr: h.Addr, State: pool.HostUnknown}
		}
	}
	for i, a := range s.Aliases {
		s.Aliases[i] = aliasState{Name: a.Name, Pool: a.Pool, State: aliasUntested}
	}
	return s
}

// test tests each alias. It first waits for every host to answer, because a late
// one may turn out to be a second writer.
func (c checker) test(reg *pool.Registry) state {
	waitCtx, cancel := context.WithTimeout(context.Background(), *c.timeout)
	defer cancel()
	awaitHosts(waitCtx, reg)
	s := stateOf(reg.Stats())

	ctx, cancel := context.WithTimeout(context.Background(), *c.timeout)
	defer cancel()
	noAnswer := fmt.Sprintf("no answer within %v", *c.timeout)
	var tests sync.WaitGroup
	for _, p := range s.Pools {
		for i, h := range p.Hosts {
			if h.State == pool.HostUnknown {
				p.Hosts[i].Problem = noAnswer
			}
		}
		slots := make(chan struct{}, testsAtOnce)
		for i := range s.Aliases {
			a := &s.Aliases[i]
			if a.Pool != p.Name {
				continue
			}
			tests.Go(func() {
				slots <- struct{}{}
				defer func() { <-slots }()
				switch err := testAlias(ctx, reg, a.Name); {
				case err == nil:
					a.State, a.Problem = aliasOK, ""
				case ctx.Err() != nil:
					a.fail(noAnswer)
				default:
					a.fail(err.Error())
				}
			})
		}
	}
	tests.Wait()
	return s
}

// testAlias also fails an alias whose commits would hang, which can still connect and read.
func testAlias(ctx context.Context, reg *pool.Registry, name string) error {
	if err := reg.Test(ctx, name); err != nil {
		return err
	}
	db, err := reg.Get(name)
	if err != nil {
		return err
	}
	return db.Driver().(stall.Checker).CheckCommits(ctx)
}

// warnings returns the configuration's warnings, followed by those that the
// registry raised about the servers.
func warnings(configured []string, events []pool.Event) []string {
	all := append([]string{}, configured...)
	for _, e := range events {
		text := describe(e)
		listed := slices.Contains(configured, e.Message) || slices.Contains(all, text)
		if e.Kind == pool.EventWarning && !listed {
			all = append(all, text)
		}
	}
	return all
}

// countProblems counts the aliases that do not work, and the hosts with a problem.
func (c checker) countProblems(s state) (aliases, hosts int) {
	for _, a := range s.Aliases {
		if a.State == aliasFailed {
			aliases++
		}
	}
	for _, p := range s.Pools {
		for _, h := range p.Hosts {
			if !*c.offline && !h.healthy() {
				hosts++
			}
		}
	}
	return aliases, hosts
}

func (c checker) print(out *output, title string, report checkReport) {
	if !*c.offline {
		report.print(out)
	}
	for _, warning := range report.Warnings {
		out.line("Warning: %s", warning)
	}
	failed, unhealthy := c.countProblems(report.state)
	aliases := phrase.Count(len(report.Aliases), "alias", "aliases")
	findings := []string{fmt.Sprintf("%d of %s working", len(report.Aliases)-failed, aliases)}
	if *c.offline {
		findings[0] = fmt.Sprintf("%s is valid, with %s on %s", title, aliases, phrase.Count(len(report.Pools), "pool", "pools"))
	}
	if unhealthy > 0 {
		findings = append(findings, phrase.Count(unhealthy, "host has", "hosts have")+" a problem")
	}
	if n := len(report.Warnings); n > 0 {
		findings = append(findings, phrase.Count(n, "warning", "warnings"))
	}
	verdict := "OK"
	if failed > 0 {
		verdict = "FAILED"
	} else if !report.OK {
		verdict = "FAILED under --strict"
	}
	out.line("%s: %s.", verdict, strings.Join(findings, "; "))
}
