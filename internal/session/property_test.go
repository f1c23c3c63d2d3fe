package session_test

import (
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/enginetest"
	"github.com/standfast-db/standfast/internal/testing/seed"
)

// server is a model of MySQL's transactions. A write is the number of the step that made it.
type server struct {
	committed []int
	pending   map[*enginetest.Conn][]int
}

func (m *server) write(c *enginetest.Conn, step int) {
	if m.pending[c] = append(m.pending[c], step); !c.Tx {
		m.committed, m.pending[c] = append(m.committed, step), nil
	}
}

func (m *server) commit(c *enginetest.Conn) {
	m.committed, m.pending[c], c.Tx = append(m.committed, m.pending[c]...), nil, false
	c.Change.Committed = true
}

func (m *server) begin(c *enginetest.Conn) { m.commit(c); c.Tx = true }

func (m *server) deadlock(c *enginetest.Conn) { m.pending[c], c.Tx, c.Change.Undone = nil, false, true }

func (m *server) rollback(c *enginetest.Conn) { m.deadlock(c); c.Change.RolledBack = true }

// script is a statement, and what the server does for it.
type script struct {
	sql, does string
	err       error
}

var scripts = []script{
	{insert, "write", nil}, {insert, "write", nil}, {insert, "write", nil},
	{insert, "", errSyntax}, {insert, "deadlock", errDeadlock}, {insert, "deadlock", errSyntax},
	{"create table t (id int)", "commit", nil}, {"create table t (id int)", "commit", errDeadlock},
	{"commit", "commit", nil}, {"commit and chain", "begin", nil}, {"begin", "begin", nil},
	{insert + "; commit", "write commit", nil}, {insert + "; commit; begin", "write begin", nil},
	{"call p()", "write", nil}, {"call p()", "", errDeadlock}, {"call p()", "deadlock", errDeadlock}, {"call p()", "deadlock", nil},
	{"call p()", "rollback", errSyntax}, {"call p()", "rollback", nil}, {"call p()", "rollback begin", nil},
	{"call p()", "deadlock begin", nil}, {"call p()", "deadlock write", nil},
	{"call p()", "write commit", nil}, {"call p()", "begin write", nil}, {"call p()", "begin deadlock", errDeadlock},
}

// run is one caller who ignores every error but that of the commit.
type run struct {
	*rig
	server
	t *rapid.T
	// acknowledged holds the writes of this attempt that returned nil.
	acknowledged []int
}

// serve plays s on the model, over a network that may fail.
func (r *run) serve(s script, step int) reply {
	network := rapid.SampledFrom(append(slices.Repeat([]string{"fine"}, 12), "dead", "request lost", "reply lost", "dies after")).Draw(r.t, "network")
	return func(c *enginetest.Conn) error {
		if network == "dead" {
			return c.Break()
		} else if c.Send(); network == "request lost" {
			return c.Break()
		}
		flag := c.Tx
		for action := range strings.FieldsSeq(s.does) {
			map[string]func(*enginetest.Conn){
				"write": func(c *enginetest.Conn) { r.write(c, step) }, "commit": r.server.commit,
				"begin": r.server.begin, "deadlock": r.deadlock, "rollback": r.server.rollback,
			}[action](c)
		}
		switch network {
		case "reply lost":
			c.Tx = flag
			return c.Break()
		case "dies after":
			_ = c.Break()
			return map[bool]error{true: io.EOF}[s.err != nil]
		}
		return s.err
	}
}

func (r *run) work(choices []script) {
	r.acknowledged = nil
	for step := range rapid.IntRange(0, 5).Draw(r.t, "steps") {
		s := rapid.SampledFrom(choices).Draw(r.t, "statement")
		if r.exec(s.sql, r.serve(s, step)) == nil && strings.Contains(s.does, "write") {
			r.acknowledged = append(r.acknowledged, step)
		}
	}
}

// check compares what the caller was told with what the server has.
func (r *run) check(err error) {
	if err == nil {
		require.Subset(r.t, r.committed, r.acknowledged, "half a transaction was reported as committed")
	} else if strings.Contains(err.Error(), "start the transaction again") {
		require.Empty(r.t, r.committed, "%v", err)
	}
	r.End()
	require.Zero(r.t, r.held)
}

func withModel(t *testing.T, test func(*run)) {
	seed.Fix(t)
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			for range 20 {
				test(&run{rig: newRig(t.Context(), dsn.MySQL), server: server{pending: map[*enginetest.Conn][]int{}}, t: t})
			}
		})
	})
}

func TestInTxNeitherHalvesNorDoublesATransaction(t *testing.T) {
	withModel(t, func(r *run) {
		finish := func(c *enginetest.Conn) error { return r.serve(script{does: "commit"}, 0)(c) }
		_, err := r.inTx(finish, func(int) error {
			require.Empty(r.t, r.committed, "it runs again although a part has committed")
			r.work(append(scripts, script{"rollback", "rollback", nil}, script{"rollback and chain", "rollback begin", nil}))
			return nil
		})
		r.check(err)
	})
}

func TestCommitStatementNeverReportsHalfATransaction(t *testing.T) {
	// A caller who commits or begins is told of a failure there, and starts afresh.
	inside := slices.DeleteFunc(slices.Clone(scripts), func(s script) bool {
		return s.sql != insert && s.sql != "call p()" || strings.HasSuffix(s.does, "commit")
	})
	withModel(t, func(r *run) {
		require.NoError(r.t, r.exec("begin", opens(ok)))
		r.work(inside)
		r.check(r.exec("commit", r.serve(script{does: "commit"}, 0)))
	})
}
