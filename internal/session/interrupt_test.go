package session_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/testing/enginetest"
)

// expects is ok, and notes what the session has allowed for the call.
func expects(got *engine.OnInterrupt) reply {
	return func(c *enginetest.Conn) error { *got = c.Expected; return ok(c) }
}

func TestWhatMayBeDoneToAnInterruptedCall(t *testing.T) {
	for name, tc := range map[string]struct {
		before func(*rig)
		sql    string
		want   engine.OnInterrupt
	}{
		"a statement":    {sql: "update t set n = 1", want: engine.OnInterrupt{Recover: true}},
		"a commit":       {sql: "/* done */ COMMIT", want: engine.OnInterrupt{Recover: true, LetFinish: true}},
		"session state":  {sql: "select get_lock('a', 10)"},
		"after state":    {sql: "select 1", before: func(r *rig) { _ = r.exec("set @a = 1", ok) }},
		"pinned":         {sql: "select 1", before: func(r *rig) { _ = r.Pin(r.ctx) }},
		"after a pinned": {sql: "select 1", before: func(r *rig) { _ = r.Pin(r.ctx); r.End() }, want: engine.OnInterrupt{Recover: true}},
	} {
		t.Run(name, func(t *testing.T) {
			withSession(t, func(t *testing.T, r *rig) {
				if tc.before != nil {
					tc.before(r)
				}
				var got engine.OnInterrupt
				require.NoError(t, r.exec(tc.sql, expects(&got)))
				assert.Equal(t, tc.want, got)
				assert.False(t, r.Conn().(*enginetest.Conn).Expected.LetFinish, "once the call is over")
			})
		})
	}
}

func TestInterruptedTransactionIsLeftToThePool(t *testing.T) {
	withSession(t, func(t *testing.T, r *rig) {
		require.NoError(t, r.begin())
		ctx, cancel := context.WithCancel(t.Context())
		err := r.run(ctx, engine.Op{SQL: "update t set n = 1"}, func(c *enginetest.Conn) error {
			c.Send()
			cancel()
			c.Interrupt()
			return errSyntax // as the answer that is made up for pgx
		})
		assert.Equal(t, context.Canceled, err)
		assert.Equal(t, 1, r.stops, "the statement is stopped at once")
		assert.Equal(t, 1, r.held)
		assert.NoError(t, r.run(t.Context(), engine.Op{Kind: engine.Rollback}, func(*enginetest.Conn) error {
			t.Error("the driver would close the connection")
			return nil
		}))
		assert.Zero(t, r.losses)
	})
}
