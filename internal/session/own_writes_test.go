package session_test

import (
	"cmp"
	"context"
	"database/sql/driver"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/ownwrites/bookmark"
)

func wroteAt(tracker *bookmark.Tracker) time.Time { return tracker.Claims(thePool{}).WroteAt }

func TestWhatCountsAsAWriteOfTheRequest(t *testing.T) {
	type step = func(r *rig, tracked context.Context) error
	run := func(op engine.Op, how reply) step {
		return func(r *rig, ctx context.Context) error { return r.run(ctx, op, how) }
	}
	exec := func(sql string) step { return run(engine.Op{SQL: sql}, ok) }
	beginTx := func(opts pgx.TxOptions) step {
		return run(engine.Op{Kind: engine.Begin, PgxTxOptions: &opts}, opens(ok))
	}
	untracked := func(s step) step { return func(r *rig, _ context.Context) error { return s(r, r.ctx) } }
	begin, write := run(engine.Op{Kind: engine.Begin}, opens(ok)), exec(insert)
	commit, rollback := run(engine.Op{Kind: engine.Commit}, ends(ok)), run(engine.Op{Kind: engine.Rollback}, ends(ok))
	readOnly := run(engine.Op{Kind: engine.Begin, TxOptions: driver.TxOptions{ReadOnly: true}}, opens(ok))
	pin := func(r *rig, ctx context.Context) error { return r.Pin(ctx) }
	expose := func(r *rig, _ context.Context) error { r.Expose(); return nil }
	largeObjects := func(r *rig, _ context.Context) error { r.CloseIfInterrupted(); return nil }
	for name, c := range map[string]struct {
		steps                 []step
		counts, onReaderAlias bool
	}{
		"a write":                          {[]step{write}, true, true},
		"a copy":                           {[]step{run(engine.Op{Kind: engine.Copy}, ok)}, true, true},
		"a read":                           {[]step{exec(selectOne)}, false, false},
		"a function":                       {[]step{exec("select place_order(1)")}, true, false},
		"another request's write":          {[]step{untracked(write)}, false, false},
		"a write on its pinned connection": {[]step{pin, untracked(write)}, true, true},
		"a write in its transaction":       {[]step{begin, untracked(write), untracked(commit)}, true, true},
		"its write in another's":           {[]step{untracked(begin), write, untracked(commit)}, true, true},
		"its commit of another's":          {[]step{untracked(begin), untracked(write), commit}, true, false},
		"an open transaction":              {[]step{begin, write}, false, false},
		"one that is rolled back":          {[]step{begin, write, rollback}, false, false},
		"one that only reads":              {[]step{begin, exec(selectOne), commit}, false, false},
		"the same, committed by another":   {[]step{begin, exec(selectOne), untracked(commit)}, false, false},
		"one that is read-only":            {[]step{readOnly, exec("select place_order(1)"), commit}, false, false},
		"one with large objects":           {[]step{begin, largeObjects, commit}, true, false},
		"one with a begin query":           {[]step{beginTx(pgx.TxOptions{BeginQuery: "begin"}), commit}, true, false},
		"one with a commit query":          {[]step{beginTx(pgx.TxOptions{CommitQuery: "commit"}), commit}, true, false},
		"the driver's own connection":      {[]step{pin, expose}, true, false},
	} {
		t.Run(name, func(t *testing.T) {
			for forReads, want := range map[bool]bool{false: c.counts, true: c.onReaderAlias} {
				withSession(t, func(t *testing.T, r *rig) {
					r.forReads = forReads
					ctx, tracker := bookmark.Track(r.ctx, nil)
					for _, step := range c.steps {
						require.NoError(t, step(r, ctx))
					}
					assert.Equal(t, want, !wroteAt(tracker).IsZero(), "on a reader alias: %v", forReads)
				})
			}
		})
	}
}

func TestWriteOnAReaderDoesNotCount(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		r.onReader = true
		ctx, tracker := bookmark.Track(r.ctx, nil)
		require.Error(t, r.run(ctx, engine.Op{SQL: insert}, fails(errReadOnly)))
		assert.Zero(t, wroteAt(tracker))
	})
}

func TestWriteCountsUntilItsRowsAreClosedAndNoLonger(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		var tracker *bookmark.Tracker
		r.ctx, tracker = bookmark.Track(r.ctx, nil)
		rows, err := r.open(engine.Op{Kind: engine.Query, SQL: insert + " returning id"}, ok)
		require.NoError(t, err)
		require.Error(t, r.exec(selectOne, refuses(assert.AnError)))
		time.Sleep(time.Second)
		require.NoError(t, rows.Close())
		closed := time.Now()
		assert.Equal(t, closed, wroteAt(tracker))

		time.Sleep(time.Second)
		require.NoError(t, cmp.Or(r.begin(), r.exec(selectOne, ok), r.commit(ends(ok))))
		assert.Equal(t, closed, wroteAt(tracker))
	})
}

func TestHolderOfTheDriversConnectionMayWriteUntilItsRelease(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		ctx, tracker := bookmark.Track(r.ctx, nil)
		require.NoError(t, r.Pin(ctx))
		r.Expose()
		r.Expose()
		time.Sleep(time.Second)
		assert.Equal(t, time.Now(), wroteAt(tracker))
		r.End()
		released := time.Now()
		time.Sleep(time.Second)
		assert.Equal(t, released, wroteAt(tracker))
	})
}
