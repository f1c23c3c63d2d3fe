// Failover measures what callers see when a database's primary fails, with
// Standfast and with its peers. Run it with "make bench-failover".
//
// Each trial has a fresh cluster on loopback and one contender, and trials run
// one at a time. Progress goes to stderr. A Markdown report, which also states
// the method, goes to stdout. A missed target is reported there, and does not
// change the exit status.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/standfast-db/standfast/integration/bench/internal/benchkit"
)

// The load.
const (
	callers  = 16
	maxConns = 8
	deadline = 10 * time.Second
)

// plan is what to measure.
type plan struct {
	engines    []engine
	faults     []fault
	contenders []contender
	runs       int
	pause      time.Duration // of a caller, after each call
	patience   time.Duration // for the callers to be back
}

// cell is the trials of one contender under one fault.
type cell struct {
	engine    engine
	fault     fault
	contender contender
	results   []result
}

func main() { benchkit.Main(parseFlags, run) }

func parseFlags(args []string) (p plan, err error) {
	flags := flag.NewFlagSet("failover", flag.ExitOnError)
	engineNames := flags.String("engine", benchkit.Names(engines), "the engines")
	faultNames := flags.String("fault", benchkit.Names(faults), "the faults")
	contenderNames := flags.String("contender", benchkit.Names(contenders), "the contenders")
	flags.IntVar(&p.runs, "runs", 1, "trials for each row; with more than one, the median and the worst are shown, and from 5 the median first write has a target")
	flags.DurationVar(&p.pause, "pause", 10*time.Millisecond, "a caller's pause after each call")
	flags.DurationVar(&p.patience, "patience", 15*time.Second, "how long to wait for the callers to be back")
	_ = flags.Parse(args) // it exits on an error

	var bad [3]error
	p.engines, bad[0] = benchkit.Choose("engine", *engineNames, engines)
	p.faults, bad[1] = benchkit.Choose("fault", *faultNames, faults)
	p.contenders, bad[2] = benchkit.Choose("contender", *contenderNames, contenders)
	switch err = errors.Join(bad[:]...); {
	case err != nil:
	case flags.NArg() > 0:
		err = fmt.Errorf("unexpected argument %q", flags.Arg(0))
	case p.runs < 1 || p.pause <= 0 || p.patience <= 0:
		err = errors.New("-runs, -pause and -patience must be above zero")
	case len(p.cells()) == 0:
		err = errors.New("none of those contenders works on that engine with that fault")
	}
	return p, err
}

func (p plan) cells() (cells []cell) {
	for _, e := range p.engines {
		for _, f := range p.faults {
			for _, c := range p.contenders {
				if c.enters(e, f) {
					cells = append(cells, cell{engine: e, fault: f, contender: c})
				}
			}
		}
	}
	return cells
}

func run(ctx context.Context, p plan) error {
	cells, err := measure(ctx, p, os.Stderr)
	if err != nil {
		return err
	}
	fmt.Print(report(p, cells))
	return nil
}

// measure goes round all the cells once for each run, so that a noisy minute
// does not fall on one contender.
func measure(ctx context.Context, p plan, progress io.Writer) ([]cell, error) {
	cells, began := p.cells(), time.Now()
	for round := range p.runs {
		for i := range cells {
			c := &cells[i]
			name := fmt.Sprintf("%s, %s, %s", c.engine, c.fault, c.contender)
			fmt.Fprintf(progress, "%3d/%d %6s  %s\n", round*len(cells)+i+1, p.runs*len(cells), time.Since(began).Round(time.Second), name)
			r, err := runTrial(ctx, p, *c, round)
			if err != nil {
				return nil, fmt.Errorf("%s: %w", name, err)
			}
			c.results = append(c.results, r)
		}
	}
	fmt.Fprintf(progress, "Done in %s.\n\n", time.Since(began).Round(time.Second))
	return cells, nil
}
