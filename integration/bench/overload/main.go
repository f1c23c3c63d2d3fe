// Overload measures what a pool does when the database is too slow for its callers,
// with Standfast and with its peers. Run it with "make bench-overload".
//
// Each trial has a fresh server on loopback and one contender, and trials run one
// at a time. Progress goes to stderr. A Markdown report, which also states the
// method, goes to stdout. A missed target is reported there, and does not change
// the exit status.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/standfast-db/standfast/integration/bench/internal/benchkit"
)

const maxConns = 8

// load is what the callers of a trial do.
type load struct {
	name string
	// factor is the rate of a flood, in multiples of the capacity. It is zero for the locked row.
	factor float64
}

func (l load) String() string { return l.name }

func (l load) isFlood() bool { return l.factor > 0 }

var loads = []load{{"2x", 2}, {"10x", 10}, {name: "lock"}}

// plan is what to measure.
type plan struct {
	engines           []engine
	loads             []load
	contenders        []contender
	floodFor, lockFor time.Duration
}

// results are the trials of a plan, in the order of the report's rows.
type results struct {
	floods []floodResult
	locks  []lockResult
}

func main() { benchkit.Main(parseFlags, run) }

func parseFlags(args []string) (p plan, err error) {
	flags := flag.NewFlagSet("overload", flag.ExitOnError)
	engineNames := flags.String("engine", benchkit.Names(engines), "the engines")
	loadNames := flags.String("load", benchkit.Names(loads), "the loads: floods at a multiple of the capacity, and the locked row")
	contenderNames := flags.String("contender", benchkit.Names(contenders), "the contenders")
	flags.DurationVar(&p.floodFor, "flood", 10*time.Second, "how long the calls of a flood keep arriving")
	flags.DurationVar(&p.lockFor, "lock", 3*time.Second, "how long the callers keep trying the locked row")
	_ = flags.Parse(args) // it exits on an error

	var bad [3]error
	p.engines, bad[0] = benchkit.Choose("engine", *engineNames, engines)
	p.loads, bad[1] = benchkit.Choose("load", *loadNames, loads)
	p.contenders, bad[2] = benchkit.Choose("contender", *contenderNames, contenders)
	p.engines = slices.DeleteFunc(p.engines, func(e engine) bool { return len(p.contendersOn(e)) == 0 })
	switch err = errors.Join(bad[:]...); {
	case err != nil:
	case flags.NArg() > 0:
		err = fmt.Errorf("unexpected argument %q", flags.Arg(0))
	case p.floodFor < floodDeadline || p.lockFor < lockDeadline:
		err = fmt.Errorf("-flood must be at least %v, and -lock at least %v: the deadline of one call", floodDeadline, lockDeadline)
	case len(p.engines) == 0:
		err = errors.New("none of those contenders works on that engine")
	}
	return p, err
}

func (p plan) contendersOn(e engine) []contender {
	return slices.DeleteFunc(slices.Clone(p.contenders), func(c contender) bool { return c.only != "" && c.only != e.kind })
}

func run(ctx context.Context, p plan) error {
	var all results
	for _, e := range p.engines {
		if err := all.measure(ctx, p, e, os.Stderr); err != nil {
			return fmt.Errorf("%s: %w", e, err)
		}
	}
	fmt.Print("\n", report(p, all))
	return nil
}

// measure adds the trials on one engine.
func (r *results) measure(ctx context.Context, p plan, e engine, progress io.Writer) (err error) {
	var capacity float64
	if slices.ContainsFunc(p.loads, load.isFlood) {
		fmt.Fprintf(progress, "%s, capacity\n", e)
		if capacity, err = measureCapacity(ctx, e); err != nil {
			return fmt.Errorf("capacity: %w", err)
		}
	}
	for _, l := range p.loads {
		for _, c := range p.contendersOn(e) {
			fmt.Fprintf(progress, "%s, %s, %s\n", e, l, c)
			err := withRig(ctx, e, c, func(rig *rig) error {
				if l.isFlood() {
					r.floods = append(r.floods, rig.flood(ctx, capacity, l.factor, p.floodFor))
					return ctx.Err()
				}
				result, err := rig.lockRow(ctx, p.lockFor)
				r.locks = append(r.locks, result)
				return err
			})
			if err != nil {
				return fmt.Errorf("%s, %s: %w", l, c, err)
			}
		}
	}
	return nil
}
