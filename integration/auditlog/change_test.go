package auditlog

import (
	"context"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func TestAFailedConnectRejectsNoEntry(t *testing.T) {
	onBoth(t, testdb.Options{}, func(s *site) {
		var mended atomic.Bool
		v := s.open(pool.WithConnectHook(func(ctx context.Context, c *pool.NewConn) error {
			if mended.Load() {
				return nil
			}
			// Each fails with a code that an insert gives for bad content.
			return c.Exec(ctx, s.pick("SET timezone = 'not today'", "SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = 'not today'"))
		}))
		v.write(s.Context(), audit.Entry{})
		require.ErrorContains(s, v.Replay(s.Context(), nil), "not today")
		require.Equal(s, audit.Stats{Spooled: 1, Backlog: 1}, v.Stats())
		mended.Store(true)
		s.settle(v, 0)
	})
}

func TestATriggerWithItsOwnCodeBlocksNothing(t *testing.T) {
	onBoth(t, testdb.Options{}, func(s *site) {
		s.createTable()
		s.admin(s.pick(
			`CREATE FUNCTION picky() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
				IF NEW.action = 'bad' THEN RAISE 'no' USING ERRCODE = 'U0001'; END IF; RETURN NEW; END $$;
			CREATE TRIGGER picky BEFORE INSERT ON audit_log FOR EACH ROW EXECUTE FUNCTION picky()`,
			`CREATE TRIGGER picky BEFORE INSERT ON audit_log FOR EACH ROW
				IF NEW.action = 'bad' THEN SIGNAL SQLSTATE '45000' SET MYSQL_ERRNO = 30001; END IF`))
		s.cfg.Audit.Replay = new(false)
		v := s.open()
		require.NoError(s, v.log.Log(ended(), audit.Entry{Action: "bad"}))
		v.write(ended(), audit.Entry{})
		require.NoError(s, v.Replay(s.Context(), nil))
		require.Equal(s, audit.Stats{Spooled: 2, Replayed: 1, SetAside: 1}, v.Stats())
		s.settle(v, 0)
	})
}

func TestTheAliasIsRemovedAndTheTableDropped(t *testing.T) {
	onBoth(t, testdb.Options{}, func(s *site) {
		v := s.open()
		require.NoError(s, v.log.Log(s.Context(), audit.Entry{}))
		stop := v.load()
		require.NoError(s, v.reg.Reload(alias.Config{Pools: s.cfg.Pools, Aliases: map[string]alias.Alias{"Other": {Pool: "main"}}}))
		s.await("spooling", func() bool { return v.Stats().Spooled > 50 })
		require.NoError(s, v.reg.Reload(s.cfg))
		require.NoError(s, v.reg.Restart("Audit"))
		stop()
		s.settle(v, 1)
		v.stop()

		v, s.acked = s.open(), nil
		// A file that was replayed just before the restart is replayed once more, and must not reach the next table.
		s.await("the replay of what is left", func() bool { return v.Stats().Backlog == 0 })
		require.NoError(s, v.log.Log(s.Context(), audit.Entry{}))
		s.admin("DROP TABLE audit_log")
		v.writeMany(s.Context(), 20)
		s.settle(v, 1)
	})
}
