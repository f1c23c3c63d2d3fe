package openloop_test

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/integration/openloop"
	"github.com/standfast-db/standfast/internal/task"
)

// The tests run on synctest's clock, so their times are exact.

const callTime = 250 * time.Millisecond

func TestWhatBecomesOfTheCalls(t *testing.T) {
	heedsContext := func(ctx context.Context) error { return task.Sleep(ctx, callTime) }
	ignoresContext := func(context.Context) error { time.Sleep(callTime); return nil }
	answered := openloop.Result{Offered: 10, Answered: 10, AnsweredDuring: 8, Latencies: slices.Repeat([]time.Duration{callTime}, 10)}
	for name, tc := range map[string]struct {
		deadline time.Duration
		call     func(context.Context) error
		want     openloop.Result
	}{
		"in time":     {2 * callTime, heedsContext, answered},
		"no deadline": {0, heedsContext, answered},
		"late":        {callTime / 2, ignoresContext, openloop.Result{Offered: 10, Late: 10}},
		"failed":      {callTime / 2, heedsContext, openloop.Result{Offered: 10, Errors: slices.Repeat([]error{context.DeadlineExceeded}, 10)}},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				load := openloop.Load{Rate: 10, Duration: time.Second, Deadline: tc.deadline, Call: tc.call}
				assert.Equal(t, tc.want, load.Run(t.Context()))
			})
		})
	}
}

func TestTheLoadEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), 450*time.Millisecond)
		defer cancel()
		got := openloop.Load{Rate: 10, Duration: time.Hour, Call: func(ctx context.Context) error { return task.Sleep(ctx, time.Hour) }}.Run(ctx)
		assert.Equal(t, 5, got.Offered)
		assert.Len(t, got.Errors, 5)
	})
}
