package sim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/standfast-db/standfast/internal/machine"
	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/testing/workload"
	"github.com/standfast-db/standfast/pool"
)

// result is what a run has done and found.
type result struct {
	// faults counts those that have happened, by their kind.
	faults   map[string]int
	excused  map[excuse]int
	report   workload.Report
	recovery time.Duration
	// violations has those for which there is no excuse.
	violations []violation
}

// run plays a plan. It must be called in a bubble.
func run(t *testing.T, p *plan, h *history, trace bool) (r result) {
	w, failed := newWorld(t, p, h, trace), &failures{}
	if err := w.startService(t.Context(), failed); err != nil {
		w.evidence.violate(notWell, "the start has failed: %v", err)
		return result{violations: w.evidence.all()}
	}
	bounds := task.StartJob(w.watchBounds)
	r.faults, r.excused = w.playFaults(), map[excuse]int{}
	h.note("the last fault is mended")
	w.checkEnd(t.Context(), failed, &r)
	bounds.Stop()

	ctx, cancel := context.WithTimeout(t.Context(), recoveryLimit)
	defer cancel()
	if err := w.load.Close(ctx); err != nil {
		w.evidence.violate(notWell, "Close has failed: %v", err)
	}
	if open := w.Open(); open > 0 {
		w.evidence.violate(pastBound, "%d sockets are open after Close", open)
	}
	r.violations = w.unexcused(r.excused)
	return r
}

func (w *world) startService(ctx context.Context, failed *failures) (err error) {
	settings := w.pool
	settings.URL = w.publish()
	w.load, err = workload.Start(ctx, workload.Options{
		Engine: w.flavour.Engine(), Pool: settings, Seed: w.seed, Pause: 200 * time.Millisecond, Virtual: true,
		Configure: w.configure, PoolOptions: []pool.Option{machine.Option[pool.Option](w)},
		Found: w.evidence.found,
		Ended: func(c workload.Call) {
			failed.note(c)
			w.evidence.ended(c)
			w.history.add(c.Write, "%v, with the timeout %v, returns %v", c, c.Timeout, c.Err)
		},
	})
	if err == nil {
		w.load.Registry().Subscribe(w.listener())
	}
	return err
}

func (w *world) listener() func(pool.Event) {
	endTrip := func() {}
	return func(e pool.Event) {
		switch {
		case e.Kind == pool.EventWriterChanged:
			w.evidence.writerChanged()
		case e.Kind == pool.EventTripped && e.Alias == fastOnce:
			endTrip()
			endTrip = sync.OnceFunc(w.evidence.begin(tripped))
		case e.Kind == pool.EventCleared && e.Alias == fastOnce:
			endTrip()
		}
		w.history.note("  the pool says: %s %s %s %s: %s (%v)", e.Kind, e.Alias, e.Host, e.IP, e.Message, e.Err)
	}
}

// playFaults returns when all have been mended, and counts those that have happened.
func (w *world) playFaults() map[string]int {
	happened := map[string]int{}
	var actors sync.WaitGroup
	for _, s := range w.steps {
		time.Sleep(s.after)
		actors.Go(func() {
			w.mu.Lock()
			defer w.mu.Unlock()
			a := actor{w, newDice(s.seed, 0), &actors}
			if a.rush(); s.fault.play(a) {
				happened[s.fault.name]++
			}
		})
	}
	actors.Wait()
	return happened
}

// checkEnd stops the load, once all is well.
func (w *world) checkEnd(ctx context.Context, failed *failures, r *result) {
	var err error
	truth := w.cluster.Open(w.primary.Addr)
	defer truth.Close()
	if r.recovery, err = w.awaitRecovery(ctx, failed); err != nil && w.overrule(ctx, truth) {
		r.excused[needsOperator.of(notWell)]++
		r.recovery, err = w.awaitRecovery(ctx, failed)
	}
	w.requireWell(err)
	if w.load.Stop(); err == nil {
		w.requireWell(errors.Join(w.checkSlots(ctx), w.checkSizeAtRest(), w.checkStops()))
	}
	ctx, cancel := context.WithTimeout(ctx, recoveryLimit)
	defer cancel()
	r.report, err = w.load.Check(ctx, truth)
	w.requireWell(err)
}

func (w *world) requireWell(err error) {
	if err != nil {
		w.evidence.violate(notWell, "%v\n  %s", err, w.describeHosts())
	}
}

// unexcused returns the violations that the manual does not allow, and counts the others.
func (w *world) unexcused(excused map[excuse]int) []violation {
	return slices.DeleteFunc(w.evidence.all(), func(v violation) bool {
		e := w.excuseFor(v)
		if e != "" {
			excused[e.of(v.Rule)]++
		}
		return e != "" || v.Rule == workload.Idle // a run may be too short for a kind of call, so the totals check that
	})
}

// describe prints the first violation of a run, with the history that has led to it.
func (r result) describe(p *plan, h *history) string {
	v := r.violations[0]
	end := v.at
	if v.Call.Alias == "" && !v.Call.Began.IsZero() { // it was found only at the end
		end = v.Call.Began.Add(time.Second)
	}
	var text strings.Builder
	fmt.Fprintf(&text, "seed %d: %s: %s\n  on %v\n", p.seed, v.Rule, v.Text, p)
	seen := map[workload.Rule]bool{v.Rule: true}
	for _, other := range r.violations {
		if !seen[other.Rule] {
			seen[other.Rule] = true
			fmt.Fprintf(&text, "  and later: %s: %s\n", other.Rule, other.Text)
		}
	}
	return text.String() + h.leadingTo(end, v.Call.Write)
}
