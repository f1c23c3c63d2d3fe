package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"go.uber.org/goleak"

	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/testing/workload"
)

// patience bounds each fault with its repair. Only a hang should reach it.
const patience = 2 * time.Minute

// restEvery is the number of faults between two rests. While failovers come faster than
// the resend window is long, the audit trail rightly keeps every entry, which would
// pass for a leak. A rest lets the window drain.
const restEvery = 50

// plan is the soak of one engine.
type plan struct {
	name   string // a key of engines
	seed   uint64
	count  int
	faults []fault
	out    io.Writer
	logger *slog.Logger
}

// say prints text in one write, each line under the engine's name.
func (p plan) say(format string, args ...any) {
	var text strings.Builder
	for line := range strings.SplitSeq(fmt.Sprintf(format, args...), "\n") {
		fmt.Fprintf(&text, "%-8s  %s\n", p.name, line)
	}
	_, _ = io.WriteString(p.out, text.String())
}

// order deals the faults like a pack of cards, so a short run has each kind.
func (p plan) order() (order []fault) {
	r := rand.New(rand.NewPCG(p.seed, 0))
	for len(order) < p.count {
		pack := slices.Clone(p.faults)
		r.Shuffle(len(pack), func(i, j int) { pack[i], pack[j] = pack[j], pack[i] })
		order = append(order, pack...)
	}
	return order[:p.count]
}

func (p plan) soak(ctx context.Context) (report workload.Report, _ error) {
	p.say("seed %d, %d faults", p.seed, p.count)
	before := goleak.IgnoreCurrent()
	starting, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	cluster, err := startCluster(starting, engines[p.name])
	if err != nil {
		return report, err
	}
	r := &rig{cluster: cluster, primary: cluster.Nodes[0]}
	if r.names, err = startNames(cluster); err != nil {
		return report, errors.Join(err, cluster.Close())
	}
	r.load, err = workload.Start(starting, workload.Options{
		Engine: cluster.Engine, Pool: quickPool(namedURL(cluster)), Seed: p.seed, Logger: p.logger,
	})
	if err == nil {
		report, err = p.drive(ctx, r)
	}
	r.names.close()
	if err = errors.Join(err, cluster.Close()); err == nil {
		err = goleak.Find(before)
	}
	if err != nil {
		p.say("FAILED with seed %d", p.seed)
		return report, err
	}
	p.say("passed, and no connection or goroutine is left after Close")
	return report, nil
}

// drive applies the faults, checks the outcome, and closes the load. It checks
// after Ctrl-C or a fault that failed too, as that can show the cause.
func (p plan) drive(ctx context.Context, r *rig) (workload.Report, error) {
	began := time.Now()
	var samples []sample
	var errs []error
	var told string
	for i, f := range p.order() {
		at := time.Now()
		r.rand = rand.New(rand.NewPCG(p.seed, uint64(i+1)))
		s, err := r.suffer(ctx, f)
		if err == nil && (i+1)%restEvery == 0 {
			if err = task.Sleep(ctx, 3*workload.ResendWindow); err == nil {
				s, err = r.sample(ctx)
			}
		}
		if err != nil {
			errs = append(errs, fmt.Errorf("fault %d (%s): %w\n%s", i+1, f.name, err, r.describe()))
			break
		}
		samples = append(samples, s)
		p.say("%3d %s %-42s %4.1fs  %v", i+1, at.Format(time.TimeOnly), f.name, time.Since(at).Seconds(), s)
		if err := r.load.Err(); err != nil && err.Error() != told {
			told = err.Error()
			p.say("%s", told)
		}
	}

	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), patience)
	defer cancel()
	report, err := r.load.Check(ctx, r.primary.Admin())
	first, last := floors(samples)
	p.say("faults        %d in %v, with %d promotions\n%v\nfirst third   %v\nlast third    %v",
		len(samples), time.Since(began).Round(time.Second), r.promotions, report, first, last)
	errs = append(errs, err, report.Err(), flat(first, last), r.load.Close(ctx))
	if err := errors.Join(errs...); err != nil {
		return report, err
	}
	return report, await(ctx, "the servers to have no connection left", func() bool {
		open, err := r.connections(ctx)
		return open == 0 && err == nil
	})
}

// suffer applies a fault, waits until all is well again, and takes a sample.
func (r *rig) suffer(ctx context.Context, f fault) (sample, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	apply := func(ctx context.Context) error { return f.apply(r, ctx) }
	if err := steps(ctx, r.load.AwaitProgress, r.rush, apply, r.load.AwaitProgress); err != nil {
		return sample{}, err
	}
	return r.sample(ctx)
}

type step = func(context.Context) error

// steps stops at the first error.
func steps(ctx context.Context, all ...step) error {
	for _, s := range all {
		if err := s(ctx); err != nil {
			return err
		}
	}
	return nil
}

func await(ctx context.Context, what string, holds func() bool) error {
	for !holds() {
		if err := task.Sleep(ctx, 20*time.Millisecond); err != nil {
			return fmt.Errorf("waited in vain for %s: %w", what, err)
		}
	}
	return nil
}
