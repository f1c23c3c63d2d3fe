package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/standfast-db/standfast/internal/task"
)

const (
	lockCallers  = maxConns
	lockDeadline = 200 * time.Millisecond
	// lockTail is how long the lock is kept after the last caller has returned.
	lockTail    = 500 * time.Millisecond
	sampleEvery = 10 * time.Millisecond
)

type lockResult struct {
	trial
	// peak is the most updates that the server was seen to work on at once.
	peak int
	// applied counts the updates that took effect, though every caller had given up.
	applied int
	// lateness has, for each call, how long after its deadline it returned.
	lateness []time.Duration
}

// lockRow has callers update a row that another session has locked, and then lets the row go.
func (r *rig) lockRow(ctx context.Context, length time.Duration) (result lockResult, err error) {
	ctx, cancel := context.WithTimeout(ctx, length+patience)
	defer cancel()
	lock, err := r.takeLock(ctx)
	if err != nil {
		return result, err
	}
	defer func() { _ = lock.Rollback() }() // for the early returns
	// One session for all samples: Admin would log in for each.
	watcher, err := r.admin.Conn(ctx)
	if err != nil {
		return result, err
	}
	defer watcher.Close()

	var callers sync.WaitGroup
	var lateness [lockCallers][]time.Duration
	var errs [lockCallers + 1]error
	until := time.Now().Add(length)
	for i := range lockCallers {
		callers.Go(func() { lateness[i], errs[i] = r.keepTrying(ctx, until) })
	}
	result.peak, errs[lockCallers] = r.watchUpdates(ctx, watcher, func(int) bool { return time.Now().After(until.Add(lockDeadline)) })
	callers.Wait()
	if err := errors.Join(append(errs[:], task.Sleep(ctx, lockTail))...); err != nil {
		return result, err
	}
	if result.peak == 0 {
		return result, errors.New("no update was seen on the server")
	}
	result.trial, result.lateness = r.trial(), slices.Concat(lateness[:]...)

	if err := lock.Rollback(); err != nil {
		return result, err
	}
	if _, err := r.watchUpdates(ctx, watcher, func(running int) bool { return running == 0 }); err != nil {
		return result, fmt.Errorf("wait for the updates to end: %w", err)
	}
	err = watcher.QueryRowContext(ctx, "SELECT n FROM counter").Scan(&result.applied)
	return result, err
}

// takeLock makes the row, and returns the transaction that holds its lock.
func (r *rig) takeLock(ctx context.Context) (*sql.Tx, error) {
	for _, statement := range []string{"CREATE TABLE counter (id INT PRIMARY KEY, n INT NOT NULL)", "INSERT INTO counter VALUES (1, 0)"} {
		if _, err := r.admin.ExecContext(ctx, statement); err != nil {
			return nil, err
		}
	}
	tx, err := r.admin.BeginTx(ctx, nil)
	if err != nil {
		return nil, err
	}
	if _, err := tx.ExecContext(ctx, "SELECT n FROM counter WHERE id = 1 FOR UPDATE"); err != nil {
		return nil, errors.Join(err, tx.Rollback())
	}
	return tx, nil
}

// keepTrying is one caller. It returns how late each of its calls came back.
func (r *rig) keepTrying(ctx context.Context, until time.Time) (lateness []time.Duration, err error) {
	for time.Now().Before(until) {
		deadline := time.Now().Add(lockDeadline)
		call, cancel := context.WithDeadline(ctx, deadline)
		err := r.pool.Exec(call, r.engine.update, 1)
		lateness = append(lateness, max(time.Since(deadline), 0))
		cancel()
		if err == nil {
			return nil, errors.New("an update of the locked row succeeded")
		}
		// A contender that refuses at once gets no more calls than the others.
		if err := task.Sleep(ctx, time.Until(deadline)); err != nil {
			return nil, err
		}
	}
	return lateness, nil
}

// watchUpdates counts the updates on the server until done says so, and returns the highest count.
func (r *rig) watchUpdates(ctx context.Context, watcher *sql.Conn, done func(running int) bool) (peak int, err error) {
	for {
		var running int
		if err := watcher.QueryRowContext(ctx, r.engine.running).Scan(&running); err != nil {
			return peak, err
		}
		if peak = max(peak, running); done(running) {
			return peak, nil
		}
		if err := task.Sleep(ctx, sampleEvery); err != nil {
			return peak, err
		}
	}
}
