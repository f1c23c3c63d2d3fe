package workload

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/pool"
)

// Flood offers Patient many times the calls that it can serve, for some time. It returns how
// many were answered and how many refused. They are judged like all other calls.
func (r *Run) Flood(length time.Duration) (answered, refused int) {
	const gap, work, timeout = time.Millisecond, 40 * time.Millisecond, 400 * time.Millisecond
	errs := r.slowCalls(int(length/gap), gap, work, timeout, false)
	for _, err := range errs {
		if err == nil {
			answered++
		} else if errors.Is(err, pool.ErrBusy) {
			refused++
		}
	}
	return answered, refused
}

// Abandon starts calls that would run for an hour, and cancels them. The pool must stop them.
func (r *Run) Abandon() {
	const calls, gap, timeout = 16, 10 * time.Millisecond, 60 * time.Millisecond
	r.slowCalls(calls, gap, time.Hour, timeout, true)
}

// slowCalls starts n calls, one each gap, that keep the server busy for the time of work.
func (r *Run) slowCalls(n int, gap, work, timeout time.Duration, cancelled bool) []error {
	query := fmt.Sprintf("select sleep(%g)", work.Seconds())
	if r.opts.Engine == dsn.Postgres {
		query = strings.Replace(query, "sleep", "pg_sleep", 1)
	}
	targets := r.viewsOf(Patient)
	errs, began := make([]error, n), time.Now()
	var calls sync.WaitGroup
	for i := range errs {
		time.Sleep(time.Until(began.Add(time.Duration(i) * gap)))
		t := targets[i%len(targets)]
		calls.Go(func() {
			c := t.call(slow, NoWrite)
			c.Timeout, c.cancelled = timeout, cancelled
			errs[i] = r.judged(context.Background(), c, func(ctx context.Context) error { return t.exec(ctx, query) })
		})
	}
	calls.Wait()
	return errs
}
