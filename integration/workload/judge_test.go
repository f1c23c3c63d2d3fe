package workload

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"io"
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
)

func TestErrorsAreAllowedOnlyWhereTheManualSays(t *testing.T) {
	for name, c := range map[string]struct {
		result
		allowed bool
	}{
		"a lost write":                 {result{kind: single, err: failover.ErrReconnected}, true},
		"a lost transaction":           {result{kind: byHand, err: failover.ErrTxUnknown}, true},
		"ErrTxUnknown without one":     {result{kind: single, err: failover.ErrTxUnknown}, false},
		"a tripped fail-fast alias":    {result{alias: Fast, err: failfast.ErrTripped}, true},
		"a tripped patient alias":      {result{alias: Patient, err: failfast.ErrTripped}, false},
		"the caller's deadline":        {result{err: context.DeadlineExceeded, expired: true}, true},
		"someone else's deadline":      {result{err: context.DeadlineExceeded}, false},
		"a transaction that just ends": {result{kind: byHand, err: sql.ErrTxDone}, false},
		"the caller's cancel":          {result{err: context.Canceled, expired: true, cancelled: true}, true},
		"someone else's cancel":        {result{err: context.Canceled, expired: true}, false},
		"a bare I/O error":             {result{err: io.ErrUnexpectedEOF, expired: true}, false},
		"a bare driver error":          {result{err: driver.ErrBadConn}, false},
		"a bare read-only error":       {result{err: &pgconn.PgError{Code: "25006"}}, false},
		"a refused audit entry":        {result{kind: entry, err: failover.ErrFailed}, false},
	} {
		book := newLedger()
		book.judge(c.result)
		assert.Equal(t, c.allowed, !assert.ObjectsAreEqual([]Rule{Undocumented}, broken(book.snapshot())), name)
	}
}

func TestALossThatExactlyOnceShouldHideIsFound(t *testing.T) {
	for name, c := range map[string]struct {
		result
		want []Rule
	}{
		"a write":               {result{kind: single, err: failover.ErrReconnected}, []Rule{Exposed}},
		"InTx":                  {result{kind: managed, err: failover.ErrRolledBack}, []Rule{Exposed}},
		"an unknown commit":     {result{kind: byHand, err: failover.ErrTxUnknown}, []Rule{Exposed}},
		"a known one":           {result{kind: byHand, err: failover.ErrRolledBack}, nil},
		"a caller who has left": {result{kind: single, err: failover.ErrTxUnknown, expired: true}, nil},
		"a pinned connection":   {result{kind: onPinned, err: failover.ErrReconnected}, nil},
	} {
		book := newLedger()
		c.alias = Once
		book.judge(c.result)
		assert.Equal(t, c.want, broken(book.snapshot()), name)
	}
}

func TestAStaleReadIsFound(t *testing.T) {
	book := newLedger()
	book.judgeOwnRead(7, 1)
	assert.Empty(t, broken(book.snapshot()))
	book.judgeOwnRead(8, 0)
	assert.Equal(t, []Rule{Stale}, broken(book.snapshot()))
}

func TestWrongReadsAreFound(t *testing.T) {
	book := newLedger()
	book.judgeRead(7, byHand, 7, 0)
	book.judgeRead(7, byHand, 7, txParts)
	assert.Empty(t, broken(book.snapshot()))
	book.judgeRead(7, byHand, 7, 1)
	book.judgeRead(7, single, 7, 2)
	book.judgeRead(7, single, 8, 1)
	assert.Equal(t, 3, book.snapshot().Violations[WrongRead].Count)
}

func TestLateCallsAreFoundUnlessTheProcessStoodStill(t *testing.T) {
	for name, c := range map[string]struct {
		overrun time.Duration
		stalled bool
		want    []Rule
	}{
		"within the slack": {overrun: Slack},
		"past it":          {overrun: Slack + time.Millisecond, want: []Rule{Late}},
		"in a stall":       {overrun: time.Minute, stalled: true},
	} {
		synctest.Test(t, func(t *testing.T) {
			w := worker{Run: &Run{book: newLedger()}, rand: rand.New(rand.NewPCG(1, 1))}
			if !c.stalled { // a stall is a time without heartbeats
				defer w.stalls.start()()
			}
			_ = w.call(t.Context(), single, target{}, func(ctx context.Context) error {
				<-ctx.Done()
				time.Sleep(c.overrun)
				return ctx.Err()
			})
			assert.Equal(t, c.want, broken(w.book.snapshot()), name)
		})
	}
}

func TestStopGivesUpOnACallThatHangs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		run := &Run{book: newLedger(), stop: func() {}, finished: make(chan struct{})}
		run.Stop()
		assert.Equal(t, []Rule{Late}, broken(run.book.snapshot()))
	})
}
