package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/topology"
)

const (
	minWarmUp = 500 * time.Millisecond
	// steadyFor is how long all callers must have been back before a trial ends.
	steadyFor = 500 * time.Millisecond
)

// runTrial measures one cell once, on a cluster of its own.
func runTrial(ctx context.Context, p plan, c cell, round int) (_ result, err error) {
	ctx, cancel := context.WithTimeout(ctx, p.patience+2*time.Minute)
	defer cancel()
	opts := testdb.Options{Nodes: 1}
	if c.fault.promotes() {
		opts.Nodes = 2
	}
	cluster, err := testdb.Start(ctx, c.engine.kind, opts)
	if err != nil {
		return result{}, err
	}
	var cl client
	defer func() {
		// The servers go first: a peer's Close can wait long for a frozen one.
		if err = errors.Join(err, cluster.Close()); cl.close != nil {
			err = errors.Join(err, cl.close(ctx))
		}
	}()
	// No key, so that a write made twice would show.
	if _, err := cluster.Nodes[0].Admin().ExecContext(ctx, "CREATE TABLE writes (id BIGINT NOT NULL)"); err != nil {
		return result{}, err
	}
	if err := cluster.WaitReplicated(ctx); err != nil {
		return result{}, err
	}

	strikeAt := time.Now().Add(warmUp(c, round, p.runs))
	if cl, err = c.contender.open(ctx, c.engine, cluster, c.fault.shape == alone); err != nil {
		return result{}, err
	}
	l := startLoad(ctx, cl, p.pause)
	defer l.stop()
	if err := task.Sleep(ctx, time.Until(strikeAt)); err != nil {
		return result{}, err
	}
	// A contender that never worked must not pass for one that is slow to recover.
	if ok, err := l.awaitBack(ctx, time.Time{}, 0, time.Now().Add(time.Minute)); !ok {
		return result{}, errors.Join(errors.New("the callers could not write before the fault"), err)
	}
	m, err := c.fault.play(ctx, c.engine, cluster, probeOffset(round, p.runs))
	if err != nil {
		return result{}, err
	}
	if _, err := l.awaitBack(ctx, m.writable, steadyFor, m.writable.Add(p.patience)); err != nil {
		return result{}, err
	}
	l.stop()

	rows, err := readRows(ctx, cluster.Nodes[opts.Nodes-1].Admin())
	if err != nil {
		return result{}, fmt.Errorf("read the table: %w", err)
	}
	return tally(l.history(), m, rows), nil
}

// probeOffset spreads the promotions of several runs over the time between two of Standfast's
// probes. Those start at the fault, so each run would otherwise meet them at the same point.
func probeOffset(round, runs int) time.Duration {
	return topology.Config{}.WithDefaults().SearchInterval * time.Duration(round) / time.Duration(runs)
}

// warmUp is the time from opening a contender to the fault. For one that checks
// its hosts periodically, that decides the result. So the runs put the promotion
// at evenly spread points of the period, and a single run puts it in the middle.
func warmUp(c cell, round, runs int) time.Duration {
	period := c.contender.period
	if period == 0 {
		return minWarmUp
	}
	d := period * time.Duration(2*round+1) / time.Duration(2*runs)
	if c.fault.promotes() {
		d -= promoteAfter
	} else {
		d -= frozenFor
	}
	for d < minWarmUp {
		d += period
	}
	return d
}

func readRows(ctx context.Context, db *sql.DB) (map[int64]int, error) {
	rows, err := db.QueryContext(ctx, "SELECT id FROM writes")
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	found := map[int64]int{}
	for rows.Next() {
		var id int64
		if err := rows.Scan(&id); err != nil {
			return nil, err
		}
		found[id]++
	}
	return found, rows.Err()
}

// load is the callers. None retries: each call writes a new ID.
type load struct {
	stop   func()
	serial atomic.Int64

	mu    sync.Mutex
	calls [callers][]call
}

func startLoad(ctx context.Context, cl client, pause time.Duration) *load {
	ctx, cancel := context.WithCancel(ctx)
	var wg sync.WaitGroup
	l := &load{stop: func() { cancel(); wg.Wait() }}
	for i := range callers {
		wg.Go(func() {
			// Staggered, or all would call in step.
			for wait := pause * time.Duration(i) / callers; task.Sleep(ctx, wait) == nil; wait = pause {
				l.call(ctx, cl, i)
			}
		})
	}
	return l
}

func (l *load) call(ctx context.Context, cl client, caller int) {
	bounded, cancel := context.WithTimeout(ctx, deadline)
	defer cancel()
	c := call{id: l.serial.Add(1), began: time.Now()}
	err := cl.write(bounded, c.id)
	c.ended = time.Now()
	switch {
	case err == nil:
		c.outcome = acknowledged
	case ctx.Err() != nil:
		return // the end of the trial is not the contender's failure
	case refusal(err):
		c.outcome = refused
	default:
		c.outcome = failed
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.calls[caller] = append(l.calls[caller], c)
}

// history shares the calls, which are only ever appended to.
func (l *load) history() history {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.calls[:])
}

// awaitBack reports whether all callers were back after since, and had been so
// for steady, before giveUp.
func (l *load) awaitBack(ctx context.Context, since time.Time, steady time.Duration, giveUp time.Time) (bool, error) {
	for {
		if at, ok := l.history().allBack(since); ok && time.Since(at) >= steady {
			return true, nil
		}
		if time.Now().After(giveUp) {
			return false, nil
		}
		if err := task.Sleep(ctx, 100*time.Millisecond); err != nil {
			return false, err
		}
	}
}
