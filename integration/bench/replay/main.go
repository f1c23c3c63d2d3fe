// Replay counts the calls that fail when GORM's transactions lose their connections: with the
// plain driver, with exactly_once and with transaction_replay. Run it with "make bench-replay".
//
// The contenders run side by side on the same servers, each on tables of its own. Afterwards the
// stored rows are compared with what each caller was told. If Standfast has told one something
// untrue, the exit status is 1. A missed target is only reported.
//
// Progress goes to stderr, and a Markdown report to stdout.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"time"

	"github.com/standfast-db/standfast/integration/bench/internal/benchkit"
)

// plan is what to measure.
type plan struct {
	engines                  []engine
	faults                   []fault
	callers, cuts, failovers int
}

// fault is a way to break connections. play returns a result for each contender, in their order.
type fault struct {
	name  string
	play  func(context.Context, plan, engine) ([]result, error)
	table func([]trial) [][]string
}

func (f fault) String() string { return f.name }

var faults = []fault{{"replies", loseReplies, repliesTable}, {"failovers", failOver, failoversTable}}

// trial is one fault on one engine.
type trial struct {
	fault   fault
	engine  engine
	results []result
}

func main() { benchkit.Main(parseFlags, run) }

func parseFlags(args []string) (p plan, err error) {
	engines := allEngines()
	flags := flag.NewFlagSet("replay", flag.ExitOnError)
	engineNames := flags.String("engine", benchkit.Names(engines), "the engines")
	faultNames := flags.String("fault", benchkit.Names(faults), "the faults")
	flags.IntVar(&p.callers, "callers", 8, "callers of each contender")
	flags.IntVar(&p.cuts, "cuts", 1000, "replies that each contender loses")
	flags.IntVar(&p.failovers, "failovers", 30, "failovers on each engine")
	_ = flags.Parse(args) // it exits on an error

	var bad [2]error
	p.engines, bad[0] = benchkit.Choose("engine", *engineNames, engines)
	p.faults, bad[1] = benchkit.Choose("fault", *faultNames, faults)
	switch err = errors.Join(bad[:]...); {
	case err != nil:
	case flags.NArg() > 0:
		err = fmt.Errorf("unexpected argument %q", flags.Arg(0))
	case min(p.callers, p.cuts, p.failovers) < 1:
		err = errors.New("-callers, -cuts and -failovers must be above zero")
	}
	return p, err
}

func run(ctx context.Context, p plan) error {
	trials, err := measure(ctx, p)
	// The trials before an error are still worth seeing.
	fmt.Print(report(trials))
	return errors.Join(err, verdict(trials))
}

func measure(ctx context.Context, p plan) (trials []trial, err error) {
	began := time.Now()
	for _, f := range p.faults {
		for _, e := range p.engines {
			fmt.Fprintf(os.Stderr, "%6s  %s, %s\n", time.Since(began).Round(time.Second), f, e)
			results, err := f.play(ctx, p, e)
			if err != nil {
				return trials, fmt.Errorf("%s, %s: %w", f, e, err)
			}
			trials = append(trials, trial{f, e, results})
		}
	}
	fmt.Fprintf(os.Stderr, "Done in %s.\n\n", time.Since(began).Round(time.Second))
	return trials, nil
}

// verdict returns an error for each time that Standfast's rows differ from what its callers were told.
func verdict(trials []trial) (err error) {
	for _, t := range trials {
		for _, r := range t.results {
			if r.contender.ours() && r.findings.first != "" {
				err = errors.Join(err, fmt.Errorf("VIOLATION in %s, %s, %s: %s", t.fault, t.engine, r.contender.name, r.findings.first))
			}
		}
	}
	return err
}
