package audit

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cenkalti/backoff/v4"

	"github.com/standfast-db/standfast/internal/audit/spool"
)

// sealEvery is how often a trail with automatic replay off seals its file, so
// that another process can replay it.
const sealEvery = 10 * time.Second

// Replay takes the entries in the FailedAudit files to the table now, whether or
// not automatic replay is on. It leaves out files that another process holds.
// It goes on past a file that fails, and returns what kept entries waiting.
//
// progress, if not nil, is called after each batch. It must not call Replay or Close.
func (t *Trail) Replay(ctx context.Context, progress func(Stats)) error {
	if !t.enter() {
		return ErrClosed
	}
	defer t.calls.Done()
	ctx, cancel := context.WithCancelCause(ctx)
	var watcher sync.WaitGroup
	defer watcher.Wait()
	defer cancel(nil)
	watcher.Go(func() {
		select {
		case <-t.closing:
			cancel(ErrClosed)
		case <-ctx.Done():
		}
	})
	p := t.replayer
	if err := p.lock(ctx); err != nil {
		return err
	}
	defer p.unlock()
	keptErr := errors.Join(p.reviewKept(), t.repairFolder())
	t.folder.Seal()
	run := &replayPass{replayer: p, blocked: map[*route]error{}}
	if progress != nil {
		run.progress = func() { progress(t.Stats()) }
	}
	err := run.replayFolder(ctx)
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return errors.Join(err, keptErr)
}

// replayer moves entries from the folder to the table. It inserts one batch at
// a time, so it takes one connection at most, and gives it back in between.
type replayer struct {
	trail *Trail
	auto  bool
	wake  chan struct{} // a database is back

	rejectionLog, damageLog logThrottle
	lastErr                 atomic.Pointer[error] // of the latest pass in the background

	passLock   chan struct{} // held for a pass; guards the fields below
	files      map[string]*fileProgress
	batchLimit int             // entries per batch; lowered for a database that is too slow
	kept       []*fileProgress // wholly in the table, and on disk for the resend window
}

func newReplayer(t *Trail, auto bool) *replayer {
	return &replayer{
		trail: t, auto: auto, wake: make(chan struct{}, 1),
		passLock: make(chan struct{}, 1), files: map[string]*fileProgress{}, batchLimit: batchEntries,
	}
}

func (p *replayer) lock(ctx context.Context) error {
	select {
	case p.passLock <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (p *replayer) unlock() { <-p.passLock }

// run replays in the background until ctx ends. It polls the folder, because no
// event reports that another process died or that a privilege was granted.
func (p *replayer) run(ctx context.Context) {
	retry := backoff.NewExponentialBackOff(
		backoff.WithInitialInterval(tick), backoff.WithMaxInterval(5*tick), backoff.WithMaxElapsedTime(0))
	var reported string
	var progress, failures logThrottle
	for p.lock(ctx) == nil {
		before := p.trail.replayed.Load()
		err := p.background(ctx)
		p.unlock()
		p.lastErr.Store(&err)

		wait := tick
		if !p.auto {
			wait = sealEvery
		}
		if n := p.trail.replayed.Load() - before; n > 0 {
			progress.log(p.trail.log.Info, "audit entries were replayed", "entries", n)
		}
		if err == nil {
			reported = ""
			retry.Reset()
		} else {
			wait = retry.NextBackOff()
			isNew := ctx.Err() == nil && err.Error() != reported
			if isNew && failures.log(p.trail.log.Warn, "audit entries keep waiting in the FailedAudit files", "error", err) {
				reported = err.Error()
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-p.wake:
		case <-time.After(wait):
		}
	}
}

func (p *replayer) background(ctx context.Context) error {
	keptErr := p.reviewKept()
	run := &replayPass{replayer: p, blocked: map[*route]error{}}
	for _, r := range p.trail.routes {
		if !writable(r.State()) {
			run.blocked[r] = nil
		}
	}
	var err error
	if p.auto {
		err = run.replayFolder(ctx)
	}
	// Seal the active file only if it has entries for a route that can take them.
	// Otherwise a long outage would leave one file per tick.
	var seal bool
	for _, r := range p.trail.routes {
		if _, blocked := run.blocked[r]; !blocked && r.needsSeal.Swap(false) {
			seal = true
		}
	}
	if seal {
		p.trail.folder.Seal()
		if p.auto {
			err = run.replayFolder(ctx)
		}
	}
	return errors.Join(err, keptErr)
}

// reviewKept removes the kept files whose resend window is over. It releases for
// another replay those whose entries a failover may have lost.
func (p *replayer) reviewKept() error {
	p.kept = slices.DeleteFunc(p.kept, func(f *fileProgress) bool {
		switch {
		case f.mayBeLost():
			f.claim.Release()
		case f.windowOver():
			p.removeKept(f)
		default:
			return false
		}
		return true
	})
	return p.trail.folder.Recover()
}

func (p *replayer) removeKept(f *fileProgress) {
	if err := f.claim.Remove(); err != nil {
		p.trail.log.Warn("a replayed audit file could not be removed", "error", err)
	}
}

// close removes the kept files. A file stays for a later replay if a database is
// down, or a failover may have lost its entries.
func (p *replayer) close(allUp bool) {
	for _, f := range p.kept {
		if allUp && !f.mayBeLost() {
			p.removeKept(f)
		} else {
			f.claim.Release()
		}
	}
}

// replayPass is one run over the folder.
type replayPass struct {
	*replayer
	// blocked holds the routes to try no more, with the error if there was one.
	blocked  map[*route]error
	progress func()
}

func (p *replayPass) replayFolder(ctx context.Context) error {
	names, err := spool.List(p.trail.folder.Path(), spool.Failed)
	if err != nil {
		return fmt.Errorf("audit: replay: %w", err)
	}
	maps.DeleteFunc(p.files, func(name string, _ *fileProgress) bool {
		_, found := slices.BinarySearch(names, name)
		return !found
	})
	var errs []error
	for _, name := range names {
		if len(p.blocked) == len(p.trail.routes) {
			break
		}
		if err := p.replayFile(ctx, name); err != nil && len(errs) < 10 {
			errs = append(errs, fmt.Errorf("audit: replay of %s: %w", name, err))
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
	}
	for _, r := range p.trail.routes {
		if err := p.blocked[r]; err != nil {
			errs = append(errs, fmt.Errorf("audit: replay to alias %s: %w", r.alias, err))
		}
	}
	return errors.Join(errs...)
}
