package auditlog

import (
	"bytes"
	"context"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/audit/spool"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

func TestAnOutageUnderLoad(t *testing.T) {
	onBoth(t, testdb.Options{}, func(s *site) {
		first, second := s.open(), s.open() // they share the folder
		stops := []func(){first.load(), second.load()}
		grows := func(what string, counter func(audit.Stats) int64) {
			for _, v := range []*service{first, second} {
				from := counter(v.Stats())
				s.await(what, func() bool { return counter(v.Stats()) > from+300 })
			}
		}
		written := func(st audit.Stats) int64 { return st.Written }
		spooled := func(st audit.Stats) int64 { return st.Spooled }
		grows("writes", written)
		s.node.Kill()
		grows("spooling while killed", spooled)
		require.NoError(s, s.node.Start(s.Context()))
		grows("writes after the start", written)
		require.NoError(s, s.node.Freeze())
		grows("spooling while frozen", spooled)
		require.NoError(s, s.node.Thaw())
		grows("writes after the thaw", written)
		for _, stop := range stops {
			stop()
		}
		s.settle(first, 0)
	})
}

func TestCloseLeavesNothingBehind(t *testing.T) {
	onBoth(t, testdb.Options{}, func(s *site) {
		defer goleak.VerifyNone(s, goleak.IgnoreCurrent())
		v := s.open()
		v.writeMany(s.Context(), 20)
		v.writeMany(ended(), 20)
		require.NoError(s, v.Replay(s.Context(), nil))
		v.stop()
		require.Empty(s, s.files(""))
	})
}

func TestOnlyTheFirstEntryWaitsForTheDatabase(t *testing.T) {
	onBoth(t, testdb.Options{}, func(s *site) {
		slow := alias.Logger{WaitBetweenRetries: time.Hour}
		s.cfg.Audit.Loggers = map[string]alias.Logger{"Security": slow, "Patient": slow}
		s.cfg.Audit.FailFastLoggers = []string{"Security"}
		s.node.Kill()
		v := s.open()
		patient := *v
		var err error
		patient.log, err = v.Logger("Patient")
		require.NoError(s, err)

		const fast, named = 20, 3
		done := make(chan string, fast+named)
		for range fast {
			go func() { done <- v.write(s.Context(), audit.Entry{}) }()
		}
		for range named {
			go func() { done <- patient.write(s.Context(), audit.Entry{}) }()
		}
		s.await("all but the first", func() bool { return len(done) == fast-1 })
		require.True(s, v.db.Tripped())
		require.NoError(s, s.node.Start(s.Context()))
		s.await("the early wake", func() bool { return len(done) == fast+named })
		require.EqualValues(s, fast-1, v.Stats().Spooled)
		require.EqualValues(s, 1+named, v.Stats().Written)
		s.settle(v, 0)
	})
}

func TestALostCommitReply(t *testing.T) {
	onBoth(t, testdb.Options{}, func(s *site) {
		proxy, err := testdb.NewProxy(s.node.Addr)
		require.NoError(s, err)
		s.Cleanup(proxy.Close)
		s.setURL(s.URLFor(proxy.Addr))
		v := s.open()
		v.write(s.Context(), audit.Entry{})
		// The reply is cut, so the server has committed by then.
		var victim, cuts atomic.Int64
		var armed atomic.Bool
		marker := []byte(s.pick("doomed", fmt.Sprintf("%x", "doomed")))
		proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
			switch {
			case c.ToServer && bytes.Contains(c.Data, marker) && armed.CompareAndSwap(true, false):
				victim.Store(int64(c.Conn))
			case !c.ToServer && victim.CompareAndSwap(int64(c.Conn), 0):
				cuts.Add(1)
				return testdb.Cut
			}
			return testdb.Pass
		})
		for _, ctx := range []context.Context{s.Context(), ended()} { // in Log, then in replay
			armed.Store(true)
			v.write(ctx, audit.Entry{Action: "doomed"})
			s.settle(v, 0)
		}
		require.EqualValues(s, 2, cuts.Load())
		require.EqualValues(s, 2, v.Stats().Written)
	})
}

func TestPromotionOfAStandbyThatLags(t *testing.T) {
	onBoth(t, testdb.Options{Nodes: 2}, func(s *site) {
		s.cfg.Audit.ResendWindow, s.cfg.Audit.ResendMemoryMB = new(time.Hour), 2
		v, standby := s.open(), s.Nodes[1]
		v.write(s.Context(), audit.Entry{})
		require.NoError(s, s.WaitReplicated(s.Context()))
		require.NoError(s, standby.PauseReplication(s.Context()))

		v.writeMany(s.Context(), 100)
		v.writeMany(ended(), 10) // replayed from a small file
		s.settle(v, 0)
		for range 8 { // and from more than the memory holds
			v.write(ended(), audit.Entry{Action: strings.Repeat("x", 400<<10)})
		}
		s.settle(v, 0)
		s.await("a kept file", func() bool { return len(s.files(spool.Replayed)) > 0 })

		s.node.Kill()
		s.node = standby
		ids, err := s.ids()
		require.NoError(s, err)
		require.Len(s, ids, 1, "the standby must lack the entries")
		require.NoError(s, standby.Promote(s.Context()))
		s.settle(v, 0)
	})
}

func TestARestartThatLosesCommits(t *testing.T) {
	onBoth(t, testdb.Options{}, func(s *site) {
		v := s.open()
		v.writeMany(s.Context(), 50)
		s.admin("DELETE FROM audit_log") // as if they had never reached the disk
		require.NoError(s, s.node.Stop(s.Context()))
		require.NoError(s, s.node.Start(s.Context()))
		v.write(s.Context(), audit.Entry{})
		s.settle(v, 0)
	})
}

func TestCloseJustAfterTheWriterDied(t *testing.T) {
	onBoth(t, testdb.Options{}, func(s *site) {
		v := s.open()
		v.writeMany(s.Context(), 50)
		s.admin("DELETE FROM audit_log")
		s.node.Kill()
		v.stop()
		require.NoError(s, s.node.Start(s.Context()))
		s.settle(s.open(), 0)
	})
}

func TestThroughPgBouncer(t *testing.T) {
	s := newSite(t, dsn.Postgres, testdb.Options{})
	s.setURL(s.URLFor(harness.PgBouncer(t, s.node)) + "?default_query_exec_mode=exec")
	for range 3 {
		v := s.open()
		v.writeMany(t.Context(), 100)
		v.writeMany(ended(), 100)
		s.settle(v, 0)
		require.EqualValues(t, 100, v.Stats().Written)
	}
}

func TestTheCapOnTheFolder(t *testing.T) {
	onBoth(t, testdb.Options{}, func(s *site) {
		s.cfg.Audit.MaxDirMB = 1
		v, large := s.open(), audit.Entry{Action: strings.Repeat("x", 400<<10)}
		for range 2 {
			s.node.Kill()
			v.write(s.Context(), large)
			v.write(s.Context(), large)
			require.ErrorContains(s, v.log.Log(s.Context(), large), "has reached its cap")
			require.NoError(s, s.node.Start(s.Context()))
			s.settle(v, 0)
		}
	})
}
