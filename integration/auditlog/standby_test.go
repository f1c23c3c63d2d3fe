package auditlog

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// withSyncStandby returns a site whose user may only insert. The resend is off, as
// if its window had passed.
func withSyncStandby(t *testing.T, engine dsn.Engine, settings map[string]string) *site {
	s := newSite(t, engine, testdb.Options{Nodes: 2, Sync: true, Settings: settings})
	s.createTable()
	s.grantOnly("INSERT")
	require.NoError(s, s.WaitReplicated(s.Context()))
	s.cfg.Audit.ResendWindow, s.cfg.Audit.Replay, s.cfg.Audit.WriteTimeout = new(time.Duration), new(false), 500*time.Millisecond
	s.cfg.Audit.Loggers["Security"] = alias.Logger{MaxRetries: new(1), WaitBetweenRetries: time.Millisecond}
	return s
}

// promoteStandby kills the writer, and makes the standby a writer that waits for no other.
func (s *site) promoteStandby() {
	s.node.Kill()
	s.node = s.Nodes[1]
	require.NoError(s, s.node.Start(s.Context()))
	require.NoError(s, s.node.Promote(s.Context()))
	if s.Engine == dsn.Postgres {
		s.admin("ALTER SYSTEM SET synchronous_standby_names = ''", "SELECT pg_reload_conf()")
	} else {
		s.admin(harness.Reword("SET GLOBAL rpl_semi_sync_master_enabled = false"))
	}
	s.setURL(s.URL(s.node))
	s.cfg.Audit.Replay, s.cfg.Audit.WriteTimeout = new(true), patience
}

func TestARowThatTheStandbyLacksIsNotStored(t *testing.T) {
	for _, engine := range []dsn.Engine{dsn.Postgres, dsn.MySQL} {
		t.Run(string(engine), func(t *testing.T) {
			var settings map[string]string
			if engine == dsn.MySQL {
				settings = map[string]string{"rpl_semi_sync_master_wait_point": "AFTER_COMMIT"} // MariaDB's default
			}
			s := withSyncStandby(t, engine, settings)
			v := s.open()
			require.NoError(s, v.db.PingContext(s.Context()))
			s.Nodes[1].Kill()

			v.write(s.Context(), audit.Entry{})
			v.writeMany(s.Context(), 5)
			s.await("a row on the writer alone", func() bool { return s.count("SELECT count(*) FROM audit_log") > 0 })
			for range 2 { // the second meets the rows of the first
				require.Error(s, v.Replay(s.Context(), nil))
			}
			require.Equal(s, audit.Stats{Spooled: 6, Backlog: 6}, v.Stats())

			v.stop()
			s.promoteStandby()
			s.settle(s.open(), 0)
		})
	}
}

// A repeat finds no session that waits, and the standby looks connected.
func TestARepeatWaitsForTheStandby(t *testing.T) {
	check := func(s *site, waiters string) {
		s.cfg.Audit.WriteTimeout = patience
		v, e := s.open(), audit.Entry{ID: uuid.NewString()}
		defer v.stop()
		v.write(s.Context(), e)
		require.NoError(s, s.Nodes[1].Freeze())
		repeat := harness.Go(s, func() error { return v.log.Log(context.Background(), e) })
		s.await("the repeat's wait", func() bool { return s.count(waiters) == 1 })
		require.NoError(s, s.Nodes[1].Thaw())
		require.NoError(s, repeat())
		require.Equal(s, audit.Stats{Written: 2}, v.Stats())
		s.settle(v, 0)
		require.NoError(s, s.WaitReplicated(s.Context()))
	}
	t.Run("postgres", func(t *testing.T) { check(withSyncStandby(t, dsn.Postgres, nil), postgresWaiters) })
	t.Run("mysql", func(t *testing.T) {
		s := withSyncStandby(t, dsn.MySQL, nil)
		for _, format := range []string{"ROW", "MIXED", "STATEMENT"} {
			s.admin(fmt.Sprintf("SET GLOBAL binlog_format = '%s'", format))
			check(s, harness.StatusQuery("global", "rpl_semi_sync_master_wait_sessions"))
		}
	})
}

func TestTheWindowKeepsACommitWhoseWaitWasEndedInSilence(t *testing.T) {
	for _, engine := range []dsn.Engine{dsn.Postgres, dsn.MySQL} {
		t.Run(string(engine), func(t *testing.T) {
			s := withSyncStandby(t, engine, nil)
			s.admin(s.pick("ALTER ROLE app SET client_min_messages = error", "DO 1"))
			s.cfg.Audit.ResendWindow, s.cfg.Audit.WriteTimeout = new(time.Hour), patience
			v := s.open()
			require.NoError(s, v.db.PingContext(s.Context()))
			s.Nodes[1].Kill()
			logged := harness.Go(s, func() error { v.write(context.Background(), audit.Entry{}); return nil })
			s.await("the wait", func() bool {
				return s.count(s.pick(postgresWaiters, harness.StatusQuery("global", "rpl_semi_sync_master_wait_sessions"))) == 1
			})
			if (harness.Suite{Engine: engine}).OnMySQL() { // where a kill does not end the wait
				enable := harness.Reword("SET GLOBAL rpl_semi_sync_master_enabled = ")
				s.admin(enable + "OFF")
				require.NoError(s, logged())
				s.admin(enable + "ON")
			} else {
				s.admin(s.pick("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'", "KILL QUERY USER app"))
				require.NoError(s, logged())
			}
			s.await("the loss of the standby", func() bool {
				if engine == dsn.MySQL { // it would notice at its next heartbeat, in 30 s
					sender := s.count("SELECT coalesce(max(id), 0) FROM information_schema.processlist WHERE command LIKE 'Binlog Dump%'")
					_, _ = s.node.Admin().ExecContext(s.Context(), fmt.Sprint("KILL ", sender)) // it may be gone
				}
				return s.count(s.pick("SELECT count(*) FROM pg_stat_replication", harness.StatusQuery("global", "rpl_semi_sync_master_clients"))) == 0
			})
			v.stop()
			require.EqualValues(s, 1, v.Stats().Backlog)
			s.promoteStandby()
			s.settle(s.open(), 0)
		})
	}
}

func TestACancelledWaitForTheStandbyIsNoCommit(t *testing.T) {
	s := withSyncStandby(t, dsn.Postgres, nil)
	s.cfg.Audit.WriteTimeout = patience
	v := s.open()
	require.NoError(s, v.db.PingContext(s.Context()))
	s.Nodes[1].Kill()
	done := make(chan string, 1)
	go func() { done <- v.write(context.Background(), audit.Entry{}) }()
	s.await("the end of Log", func() bool {
		s.admin("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
		return len(done) == 1
	})
	require.Equal(s, audit.Stats{Spooled: 1, Backlog: 1}, v.Stats())
	v.stop()
	s.promoteStandby()
	s.settle(s.open(), 0)
}

const postgresWaiters = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
