// Package workload keeps a cluster busy through a registry while a test breaks
// it, and then checks the library's promises against the database.
//
//	run, err := workload.Start(ctx, workload.Options{Engine: engine, Pool: alias.Pool{URL: url}})
//	defer run.Close(ctx)
//	// Break something.
//	err = run.AwaitProgress(ctx)
//	run.Stop()
//	report, err := run.Check(ctx, primary)
//	err = report.Err()
//
// The load is single writes, transactions, reads and audit entries, through both
// views, a connector and each alias. Some writes use a pinned connection, a
// prepared statement or a batch, some return their key, and some are read back from a
// reader. Some transactions contend for a row. For transaction_replay there are transfers
// between accounts, and parents whose generated key goes into a child. [Rule] lists the checks.
//
// The soak runs it on real servers, and the simulator on its model.
//
// A lost write is the library's fault only if replication is synchronous, and
// the test promotes a node that has all that was acknowledged.
package workload

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/pool"
)

// The names in the configuration of a run.
const (
	PoolName = "main"
	Fast     = "Fast"    // writes, with fail_fast
	Patient  = "Patient" // writes, and waits for a failover
	Once     = "Once"    // writes, with exactly_once
	Replay   = "Replay"  // writes, with transaction_replay
	Reader   = "Reader"  // reader-or-writer
)

// The tables of a run. A database can hold one run.
const (
	WritesTable   = "workload_writes"
	AuditTable    = "workload_audit"
	ChildrenTable = "workload_children"
	accountsTable = "workload_accounts"
	countersTable = "workload_counters"
)

// ResendWindow is the trail's resend_window. It is short, so that the trail's
// memory is level within seconds.
const ResendWindow = 3 * time.Second

const workers, counters = 12, 3

// Options describe a run. Engine is required, and either Pool.URL or Plain.
type Options struct {
	Engine dsn.Engine
	// Pool is the pool under all the aliases.
	Pool alias.Pool
	// Seed fixes each worker's sequence of calls, but not their timing.
	Seed uint64
	// Pause is a worker's mean rest between calls. Default: 100ms, which makes
	// about 100 calls a second in all.
	Pause time.Duration
	// Logger gets the registry's log. Default: none.
	Logger *slog.Logger
	// Plain takes the place of the registry, to show what the checks find
	// without one. There are no audit entries then.
	Plain *sql.DB

	// Configure, if not nil, changes the configuration. Each alias that it adds gets calls too.
	Configure func(*alias.Config)
	// PoolOptions go to pool.Open.
	PoolOptions []pool.Option
	// Virtual is for a synctest bubble. No call may then be late at all, some have no deadline, and
	// some callers pause in their transaction.
	Virtual bool
	// Ended is told of each call, and Found of each violation. Both may be nil, and must not call the Run.
	Ended func(Call)
	Found func(Violation)
}

// Run is a load and the record of what its callers were told.
type Run struct {
	opts      Options
	reg       *pool.Registry
	trail     *audit.Trail
	dir       string
	loggers   []*audit.Logger
	writers   []target
	readers   []target
	replayers []target  // the views of Replay
	own       []*sql.DB // opened on a connector

	book     *ledger
	stalls   stallMeter
	hurry    atomic.Bool
	wake     chan struct{} // ends a worker's rest
	stop     context.CancelFunc
	stopped  sync.Once
	finished chan struct{}
}

// Start makes the tables and starts the load. ctx bounds the start only. The
// caller must call Close.
func Start(ctx context.Context, opts Options) (*Run, error) {
	opts.Pause = cmp.Or(opts.Pause, 100*time.Millisecond)
	opts.Logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	r := &Run{opts: opts, book: newLedger(opts), wake: make(chan struct{}), finished: make(chan struct{})}
	err := r.open()
	if err == nil {
		err = r.createTables(ctx)
	}
	if err != nil {
		return nil, fmt.Errorf("workload: %w", errors.Join(err, r.release(ctx)))
	}

	var running context.Context
	running, r.stop = context.WithCancel(context.Background())
	go func() {
		defer close(r.finished)
		if !opts.Virtual {
			defer r.stalls.start()()
		}
		var wg sync.WaitGroup
		for i := range uint64(workers) {
			w := worker{Run: r, rand: rand.New(rand.NewPCG(opts.Seed, i))}
			wg.Go(func() { w.work(running) })
		}
		wg.Wait()
	}()
	return r, nil
}

// Config returns a new copy of the run's configuration, to change and reload.
func (r *Run) Config() alias.Config {
	const retryPause = 200 * time.Millisecond
	cfg := alias.Config{
		Pools: map[string]alias.Pool{PoolName: r.opts.Pool},
		Aliases: map[string]alias.Alias{
			Fast:    {Pool: PoolName, FailFast: true},
			Patient: {Pool: PoolName},
			Once:    {Pool: PoolName, ExactlyOnce: true},
			Replay:  {Pool: PoolName, TransactionReplay: true},
			Reader:  {Pool: PoolName, Mode: failover.ReaderOrWriter},
		},
		Audit: alias.Audit{
			Table: AuditTable, FailedDir: r.dir,
			ResendWindow: new(ResendWindow),
			Loggers: map[string]alias.Logger{
				Fast:    {Alias: Fast, WaitBetweenRetries: retryPause},
				Patient: {Alias: Patient, WaitBetweenRetries: retryPause},
			},
		},
	}
	if r.opts.Configure != nil {
		r.opts.Configure(&cfg)
	}
	return cfg
}

func (r *Run) open() (err error) {
	if r.opts.Plain != nil {
		v := plainView(r.opts.Plain)
		r.writers, r.readers = []target{{alias: Patient, view: v}}, []target{{alias: Reader, view: v}}
		return nil
	}
	if r.dir, err = os.MkdirTemp("", "standfast-workload-"); err != nil {
		return err
	}
	cfg := r.Config()
	if r.reg, err = pool.Open(cfg, append(slices.Clip(r.opts.PoolOptions), pool.WithLogger(r.opts.Logger))...); err != nil {
		return err
	}
	if r.trail, err = audit.Open(r.reg, cfg.Audit); err != nil {
		return err
	}
	for _, name := range []string{Patient, Fast} {
		logger, err := r.trail.Logger(name)
		if err != nil {
			return err
		}
		r.loggers = append(r.loggers, logger)
	}
	for _, name := range slices.Sorted(maps.Keys(cfg.Aliases)) {
		targets, err := r.targetsOf(name, cfg.Aliases[name])
		if err != nil {
			return err
		}
		if mode := cfg.Aliases[name].Mode; name == Reader || mode == failover.StrictReader || mode == failover.ReaderOrWriter {
			r.readers = append(r.readers, targets...)
		} else {
			r.writers = append(r.writers, targets...)
		}
	}
	r.replayers = r.viewsOf(Replay)
	return nil
}

// createTables gives id no unique key, so that a doubled write can show.
func (r *Run) createTables(ctx context.Context) error {
	statements := []string{
		"create table " + WritesTable + " (n serial primary key, id bigint not null, part int not null)",
		"create index workload_by_id on " + WritesTable + " (id)",
		"create table " + countersTable + " (id int primary key, n bigint not null)",
		"create table " + ChildrenTable + " (n serial primary key, id bigint not null, parent bigint not null)",
		"create table " + accountsTable + " (id int primary key, balance bigint not null)",
	}
	statements = append(statements, openAccounts()...)
	for id := range counters {
		statements = append(statements, fmt.Sprintf("insert into %s values (%d, 0)", countersTable, id))
	}
	for _, statement := range statements {
		if err := r.viewsOf(Patient)[0].exec(ctx, statement); err != nil {
			return err
		}
	}
	return nil
}

// viewsOf returns those of an alias that writes.
func (r *Run) viewsOf(name string) []target {
	return slices.DeleteFunc(slices.Clone(r.writers), func(t target) bool { return t.alias != name })
}

// Registry returns the registry under load, or nil with Options.Plain.
func (r *Run) Registry() *pool.Registry { return r.reg }

// Hurry makes the workers skip their rests, or take them again. Turn it on just
// before a fault, so that the fault meets calls in flight.
func (r *Run) Hurry(on bool) {
	if r.hurry.Store(on); !on {
		return
	}
	for range workers {
		select {
		case r.wake <- struct{}{}:
		default:
		}
	}
}

// Footprint is the heap that the run's own record takes, in bytes. It is all
// that grows with the number of calls, so subtract it to look for a leak.
func (r *Run) Footprint() uint64 { return r.book.footprint() }

// Err describes the violations seen so far that need no look at the database.
func (r *Run) Err() error { return r.book.snapshot().Err() }

// AwaitProgress returns when each alias has completed a call that began after
// this one: a read or a write, by its mode.
func (r *Run) AwaitProgress(ctx context.Context) error {
	since := time.Now()
	for _, targets := range [][]target{r.writers, r.readers} {
		for _, t := range targets {
			if err := poll(ctx, func() bool { return r.book.servedSince(t.alias, since) }); err != nil {
				return fmt.Errorf("workload: no call succeeds on %s (the last error was: %s): %w", t.alias, r.book.lastError(t.alias), err)
			}
		}
	}
	return nil
}

func poll(ctx context.Context, holds func() bool) error {
	for !holds() {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(10 * time.Millisecond):
		}
	}
	return nil
}

// Stop ends the load, and waits for the calls in flight. The registry stays
// open. It may be called again.
func (r *Run) Stop() {
	r.stopped.Do(func() {
		r.stop()
		const limit = longestDeadline + 30*time.Second
		select {
		case <-r.finished:
		case <-time.After(limit):
			r.book.violate(Violation{Rule: Late}, "a call has not returned %v after the load was stopped", limit)
		}
	})
}

// Close stops the load, closes the trail and the registry, and removes the
// trail's files. An error can mean that a connection has leaked.
func (r *Run) Close(ctx context.Context) error {
	r.Stop()
	return r.release(ctx)
}

func (r *Run) release(ctx context.Context) (err error) {
	for _, db := range r.own {
		err = errors.Join(err, db.Close())
	}
	if r.trail != nil {
		err = errors.Join(err, r.trail.Close(ctx))
	}
	if r.reg != nil {
		err = errors.Join(err, r.reg.Close(ctx))
	}
	return errors.Join(err, os.RemoveAll(r.dir))
}
