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
		Call
		allowed bool
	}{
		"a lost write":                 {Call{kind: single, Err: failover.ErrReconnected}, true},
		"a lost transaction":           {Call{kind: byHand, Err: failover.ErrTxUnknown}, true},
		"ErrTxUnknown without one":     {Call{kind: single, Err: failover.ErrTxUnknown}, false},
		"a tripped fail-fast alias":    {Call{failFast: true, Err: failfast.ErrTripped}, true},
		"a tripped patient alias":      {Call{Err: failfast.ErrTripped}, false},
		"the caller's deadline":        {Call{Err: context.DeadlineExceeded, expired: true}, true},
		"someone else's deadline":      {Call{Err: context.DeadlineExceeded}, false},
		"a transaction that just ends": {Call{kind: byHand, Err: sql.ErrTxDone}, false},
		"the caller's cancel":          {Call{Err: context.Canceled, expired: true, cancelled: true}, true},
		"someone else's cancel":        {Call{Err: context.Canceled, expired: true}, false},
		"a bare I/O error":             {Call{Err: io.ErrUnexpectedEOF, expired: true}, false},
		"a bare driver error":          {Call{Err: driver.ErrBadConn}, false},
		"a bare read-only error":       {Call{Err: &pgconn.PgError{Code: "25006"}}, false},
		"a refused audit entry":        {Call{kind: entry, Err: failover.ErrFailed}, false},
	} {
		book := newLedger(Options{})
		book.judge(c.Call)
		assert.Equal(t, c.allowed, !assert.ObjectsAreEqual([]Rule{Undocumented}, broken(book.snapshot())), name)
	}
}

func TestALossThatExactlyOnceShouldHideIsFound(t *testing.T) {
	for name, c := range map[string]struct {
		Call
		want []Rule
	}{
		"a write":               {Call{kind: single, Err: failover.ErrReconnected}, []Rule{Exposed}},
		"InTx":                  {Call{kind: managed, Err: failover.ErrRolledBack}, []Rule{Exposed}},
		"an unknown commit":     {Call{kind: byHand, Err: failover.ErrTxUnknown}, []Rule{Exposed}},
		"a known one":           {Call{kind: byHand, Err: failover.ErrRolledBack}, nil},
		"a caller who has left": {Call{kind: single, Err: failover.ErrTxUnknown, expired: true}, nil},
		"a pinned connection":   {Call{kind: onPinned, Err: failover.ErrReconnected}, nil},
	} {
		book := newLedger(Options{})
		c.exactlyOnce = true
		book.judge(c.Call)
		assert.Equal(t, c.want, broken(book.snapshot()), name)
	}
}

func TestAStaleReadIsFound(t *testing.T) {
	book := newLedger(Options{})
	book.judgeOwnRead(Call{Write: 7}, 1)
	assert.Empty(t, broken(book.snapshot()))
	book.judgeOwnRead(Call{Write: 8}, 0)
	assert.Equal(t, []Rule{Stale}, broken(book.snapshot()))
}

func TestWrongReadsAreFound(t *testing.T) {
	book := newLedger(Options{})
	book.judgeRead(Call{Write: 7}, byHand, 7, 0)
	book.judgeRead(Call{Write: 7}, byHand, 7, txParts)
	assert.Empty(t, broken(book.snapshot()))
	book.judgeRead(Call{Write: 7}, byHand, 7, 1)
	book.judgeRead(Call{Write: 7}, single, 7, 2)
	book.judgeRead(Call{Write: 7}, single, 8, 1)
	assert.Equal(t, 3, book.snapshot().Violations[WrongRead].Count)
}

func TestLateCallsAreFoundUnlessTheProcessStoodStill(t *testing.T) {
	for name, c := range map[string]struct {
		overrun          time.Duration
		stalled, virtual bool
		want             []Rule
	}{
		"within the slack": {overrun: Slack},
		"past it":          {overrun: Slack + time.Millisecond, want: []Rule{Late}},
		"in virtual time":  {overrun: time.Microsecond, virtual: true, want: []Rule{Late}},
		"in a stall":       {overrun: time.Minute, stalled: true},
	} {
		synctest.Test(t, func(t *testing.T) {
			w := worker{Run: &Run{book: newLedger(Options{Virtual: c.virtual})}, rand: rand.New(rand.NewPCG(1, 1))}
			if stop := w.stalls.start(); c.stalled { // a stall is a time without heartbeats
				stop()
			} else {
				defer stop()
			}
			_ = w.call(t.Context(), Call{}, func(ctx context.Context) error {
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
		run := &Run{book: newLedger(Options{}), stop: func() {}, finished: make(chan struct{})}
		run.Stop()
		assert.Equal(t, []Rule{Late}, broken(run.book.snapshot()))
	})
}
