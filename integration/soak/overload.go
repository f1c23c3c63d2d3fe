package main

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

const floodLength = time.Second

// flood overloads a healthy cluster. The pool must go on answering, refuse the rest as busy, and
// keep the work on the server within max_conns.
func (r *rig) flood(ctx context.Context) error {
	most := 0
	watcher := task.Start(ctx, func(watching context.Context) error {
		for task.Sleep(watching, 50*time.Millisecond) == nil {
			running, err := r.slowCalls(ctx, r.primary)
			if err != nil {
				return err
			}
			most = max(most, running)
		}
		return nil
	})
	answered, refused := r.load.Flood(floodLength)
	switch err := watcher.Stop(); {
	case err != nil:
		return err
	case answered == 0, refused == 0:
		return fmt.Errorf("of the flood, %d calls were answered and %d refused as busy", answered, refused)
	case most > maxConns:
		return fmt.Errorf("the server ran %d calls of the flood at once, and max_conns is at most %d", most, maxConns)
	}
	return nil
}

// underFlood runs steps in the middle of a flood.
func (r *rig) underFlood(all ...step) step {
	return func(ctx context.Context) error {
		var flood sync.WaitGroup
		defer flood.Wait()
		flood.Go(func() { r.load.Flood(floodLength) })
		return steps(ctx, append([]step{r.linger}, all...)...)
	}
}

// abandon gives up calls that would run for an hour, while do runs. All must end on the server.
func (r *rig) abandon(do step) step {
	return func(ctx context.Context) error {
		var calls sync.WaitGroup
		calls.Go(r.load.Abandon)
		err := steps(ctx, r.rush, do)
		if calls.Wait(); err != nil {
			return err
		}
		return await(ctx, "the abandoned calls to be stopped", func() bool {
			running, err := r.slowCalls(ctx, r.primary)
			return running == 0 && err == nil
		})
	}
}

// slowCalls counts the calls of a flood, or the abandoned ones, that a node is running.
func (r *rig) slowCalls(ctx context.Context, n *testdb.Node) (running int, err error) {
	query := "select count(*) from information_schema.processlist where state = 'User sleep'"
	if r.cluster.Engine == dsn.Postgres {
		query = "select count(*) from pg_stat_activity where wait_event = 'PgSleep'"
	}
	err = n.Admin().QueryRowContext(ctx, query).Scan(&running)
	return running, err
}
