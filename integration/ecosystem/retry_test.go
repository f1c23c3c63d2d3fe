package ecosystem

import (
	"context"
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func TestRetryAroundGORM(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		c := s.Start(t, testdb.Options{})
		proxy := h.Proxy(t, c.Nodes[0])
		cfg := h.Config(alias.Pool{URL: c.URLFor(proxy.Addr) + "?sslmode=disable"})
		cfg.Aliases["Once"] = alias.Alias{Pool: "main", ExactlyOnce: true}
		svc := s.Open(t, cfg)
		open := func(name string) *gorm.DB {
			db, err := gorm.Open(gormDialect(s.Engine, svc.DB(name)), &gorm.Config{Logger: logger.Discard})
			require.NoError(t, err)
			return db
		}
		plain, once := open("Slow"), open("Once")
		require.NoError(t, plain.AutoMigrate(&Invoice{}))

		errRefused := errors.New("refused")
		cut := func(tx *gorm.DB) error { proxy.CutAll(); return tx.Exec("select 1").Error }
		conflict := func(tx *gorm.DB) error {
			return tx.Exec(s.Pick("do $$ begin raise serialization_failure; end $$", "signal sqlstate '40001' set mysql_errno = 1213")).Error
		}
		loseCommit := func(*gorm.DB) error { proxy.LoseReply(s.Pick("commit", "\x03commit")); return nil } // on MySQL, not the marker
		var cents int64
		for name, tc := range map[string]struct {
			db *gorm.DB
			// firstRun is what the first run's transaction does after its write.
			firstRun func(*gorm.DB) error
			// writesBefore has the function commit a row ahead of its transaction.
			writesBefore, ignoresContext bool
			runs, stored                 int64
			err                          error
		}{
			"a loss":                     {db: plain, firstRun: cut, runs: 2, stored: 1},
			"a loss, with exactly_once":  {db: once, firstRun: cut, runs: 2, stored: 1},
			"a loss that only err tells": {db: plain, firstRun: cut, ignoresContext: true, runs: 2, stored: 1},
			"a conflict":                 {db: plain, firstRun: conflict, runs: 2, stored: 1},
			"the function's own error":   {db: plain, firstRun: func(*gorm.DB) error { return errRefused }, runs: 1, err: errRefused},
			"a lost commit":              {db: plain, firstRun: loseCommit, runs: 1, stored: 1, err: failover.ErrTxUnknown},
			"one that only err tells":    {db: plain, firstRun: loseCommit, ignoresContext: true, runs: 1, stored: 1, err: failover.ErrTxUnknown},
			"a commit that is settled":   {db: once, firstRun: loseCommit, runs: 1, stored: 1},
			"a loss after another write": {db: once, firstRun: cut, writesBefore: true, runs: 1, stored: 1, err: failover.ErrTxUnknown},
		} {
			var runs, stored int64
			cents++
			err := pool.Retry(h.Context(t), func(ctx context.Context) error {
				db := tc.db.WithContext(ctx)
				if runs++; tc.ignoresContext {
					db = tc.db
				}
				if tc.writesBefore {
					require.NoError(t, db.Create(&Invoice{Cents: cents}).Error)
				}
				return db.Transaction(func(tx *gorm.DB) error {
					if err := tx.Create(&Invoice{Cents: cents}).Error; err != nil || runs > 1 {
						return err
					}
					return tc.firstRun(tx)
				})
			})
			assert.ErrorIs(t, err, tc.err, name)
			assert.NotErrorIs(t, err, failover.ErrRolledBack, name)
			require.NoError(t, plain.Model(&Invoice{}).Where("cents = ?", cents).Count(&stored).Error)
			assert.Equal(t, [2]int64{tc.runs, tc.stored}, [2]int64{runs, stored}, "%s: the runs and the rows", name)
		}
	})
}
