package haproxy

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "github.com/standfast-db/standfast/integration/harness"
)

// The table hits has no key, so a write that is doubled shows as two rows.
const (
	createHits = "create table hits (id bigint)"
	addHit     = "insert into hits values (?)"
)

// load is callers who write through the alias Once and read through Reports. None has a
// deadline, and an error of any of them fails the test.
type load struct {
	r      *rig
	lastID atomic.Int64
	calls  []*atomic.Int64 // that have succeeded, by caller

	stopping, failed atomic.Bool
	callers          sync.WaitGroup
}

// startLoad empties hits, and returns when every caller is under way.
func (r *rig) startLoad(svc *h.Service) *load {
	admin(r.t, r.primary, "delete from hits")
	l := &load{r: r}
	r.t.Cleanup(l.callers.Wait)
	once, reports := svc.View("Once"), svc.View("Reports")
	for range 3 {
		l.repeat(func(ctx context.Context) error { return once.Exec(ctx, addHit, l.lastID.Add(1)) })
		l.repeat(func(ctx context.Context) error {
			id := l.lastID.Add(1)
			return once.InTx(ctx, func(tx h.Caller) error { return tx.Exec(ctx, addHit, id) })
		})
	}
	l.repeat(func(ctx context.Context) error {
		_, err := reports.Port(ctx)
		return err
	})
	l.awaitProgress()
	return l
}

func (l *load) repeat(call func(context.Context) error) {
	calls, ctx := new(atomic.Int64), l.r.t.Context()
	l.calls = append(l.calls, calls)
	l.callers.Go(func() {
		for !l.stopping.Load() {
			err := call(ctx)
			if ctx.Err() != nil { // the test has ended early
				return
			}
			if !assert.NoError(l.r.t, err) {
				l.failed.Store(true)
				return
			}
			calls.Add(1)
			time.Sleep(5 * time.Millisecond) // leaves the servers some of the machine
		}
	})
}

// awaitProgress waits until every caller has finished several more calls.
func (l *load) awaitProgress() {
	l.r.t.Helper()
	for _, calls := range l.calls {
		goal := calls.Load() + 3
		h.Eventually(l.r.t, "every caller gets on", func() bool { return calls.Load() >= goal || l.failed.Load() })
	}
	require.False(l.r.t, l.failed.Load(), "a call has failed")
}

// finish stops the callers, and checks that the primary has each of their writes once.
func (l *load) finish() {
	t := l.r.t
	t.Helper()
	l.awaitProgress()
	l.stopping.Store(true)
	require.NoError(t, h.Go(t, func() error { l.callers.Wait(); return nil })())
	stored := h.Column[int64](t, l.r.primary, "select id from hits order by id")
	distinct := slices.Compact(slices.Clone(stored))
	assert.Zero(t, len(stored)-len(distinct), "writes were doubled")
	assert.Zero(t, int(l.lastID.Load())-len(distinct), "writes were lost")
}
