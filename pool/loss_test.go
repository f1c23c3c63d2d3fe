package pool_test

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/dbmodel/modelpool"
	"github.com/standfast-db/standfast/pool"
)

const selectItems = "select id from items"

func TestWhatBecameOfTheServerDecidesARepeat(t *testing.T) {
	kill, hangUp := dbmodel.Fatal("57P01"), dbmodel.LoseRequest()
	restart := func(r *modelpool.Rig) { r.Down(); r.Up() }
	downForAWhile := func(r *modelpool.Rig) { r.Down(); time.AfterFunc(2*time.Second, r.Up) }
	crash := dbmodel.Crash()
	for name, c := range map[string]struct {
		faults []dbmodel.Fault
		server func(*modelpool.Rig)
		says   string // or else the read succeeds
	}{
		"a kill":                 {faults: kill.Times(1), says: "as it was killed"},
		"a kill, no word":        {faults: hangUp.Times(2), says: "killed twice"},
		"a switchover":           {faults: kill.Times(1), server: (*modelpool.Rig).Promote},
		"a crash":                {faults: hangUp.Times(1), server: (*modelpool.Rig).FailOver},
		"a crash, each time":     {faults: hangUp.Times(2), server: restart, says: "crashed under it twice"},
		"down, each time":        {faults: hangUp.Times(2), server: downForAWhile, says: "crashed under it twice"},
		"its own crash":          {faults: crash.Times(1), says: "crashed the server"},
		"a crash, and a restart": {faults: crash.Times(1), server: restart},
		"a crash, and a stop":    {faults: crash.Times(1), server: downForAWhile},
	} {
		t.Run(name, func(t *testing.T) {
			modelpool.Views(t, modelpool.Reads, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
				for _, fault := range c.faults {
					r.On(selectItems, fault.Then(func() {
						if time.Sleep(1500 * time.Millisecond); c.server != nil {
							c.server(r)
						}
					}))
				}
				if _, err := v.IDs(t.Context(), selectItems); c.says == "" {
					assert.NoError(t, err)
				} else {
					assert.ErrorContains(t, err, c.says)
				}
			})
		})
	}
}

func TestCallThatHasCrashedAServerIsNotRepeatedAfterASlowRecovery(t *testing.T) {
	modelpool.Views(t, modelpool.Reads, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		r.On(selectItems, dbmodel.Crash().Then(func() {
			r.RefuseLogins("57P03")
			time.AfterFunc(2*time.Second, func() { r.RefuseLogins("") })
		}))
		_, err := v.IDs(t.Context(), selectItems)
		assert.ErrorContains(t, err, "crashed the server")
	})
}

func TestCrashCountsOnceThoughAReplayIsRefusedAfterIt(t *testing.T) {
	for _, crashes := range []int{1, 2} {
		modelpool.Views(t, modelpool.Replay, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
			for i := range crashes {
				r.On("delete from items", dbmodel.LoseRequest().Then(func() {
					r.Down()
					r.Up()
					r.Exec(fmt.Sprintf("insert into items values (%d)", i))
				}))
			}
			err := v.InTx(t.Context(), func(tx modelpool.Caller) error {
				if _, err := tx.IDs(t.Context(), selectItems); err != nil {
					return err
				}
				_, err := tx.Exec(t.Context(), "delete from items")
				return err
			})
			assert.EqualValues(t, 1, r.Stats(modelpool.Replay).NotReplayed.Differs)
			if crashes == 1 {
				assert.NoError(t, err)
			} else {
				assert.ErrorContains(t, err, "crashed under it twice")
			}
		})
	}
}

func TestSlowProbesLeaveTheCallerTimeForItsRepeat(t *testing.T) {
	modelpool.RunWith(t, alias.Pool{MaxConns: 2}, func(t *testing.T, r *modelpool.Rig) {
		db := r.DB(modelpool.Reads)
		first, err := db.Conn(t.Context())
		require.NoError(t, err)
		require.NoError(t, db.PingContext(t.Context())) // on a second connection, for the repeat
		require.NoError(t, first.Close())
		r.AssertIdle()
		r.On(selectItems, dbmodel.LoseRequest().Then(func() {
			const probe, hosts = "select case when pg_catalog.pg_is_in_recovery()", 2
			r.On(probe, dbmodel.Fault{}.Times(hosts)...)
			r.On(probe, dbmodel.Delay(time.Second).Times(hosts)...)
		}))
		ctx, cancel := context.WithTimeout(t.Context(), 800*time.Millisecond)
		defer cancel()
		_, err = db.ExecContext(ctx, selectItems)
		assert.NoError(t, err)
	})
}

func TestWaitForAHostEndsWithTheAlias(t *testing.T) {
	config := func(name string, failFast bool) alias.Config {
		return alias.Config{
			Pools:   map[string]alias.Pool{"main": {URL: dbmodel.PairURL, MaxConns: 1, Failover: failover.Config{Timeout: 10 * time.Second}}},
			Aliases: map[string]alias.Alias{name: {Pool: "main", FailFast: failFast}},
		}
	}
	for name, next := range map[string]alias.Config{"it is removed": config("Other", false), "it trips": config(modelpool.Plain, true)} {
		t.Run(name, func(t *testing.T) {
			modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
				r.On(selectItems, dbmodel.LoseReply().Then(func() {
					r.Down()
					time.AfterFunc(time.Second, func() { assert.NoError(t, r.Registry.Reload(next)) })
				}))
				began := time.Now()
				_, err := r.Pgx(modelpool.Plain).Exec(t.Context(), selectItems)
				assert.ErrorIs(t, err, failover.ErrFailed)
				assert.NotErrorIs(t, err, failfast.ErrTripped, "it was sent")
				assert.False(t, pool.SafeToRetry(err))
				assert.Less(t, time.Since(began), 10*time.Second)
			})
		})
	}
}

func TestWaitForAHostOutlastsARestartOfThePool(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		r.On(selectItems, dbmodel.LoseReply().Then(func() {
			r.Down()
			time.AfterFunc(time.Second, func() {
				r.Up()
				assert.NoError(t, r.Registry.Restart(modelpool.Plain))
			})
		}))
		_, err := r.Pgx(modelpool.Plain).Exec(t.Context(), selectItems)
		assert.ErrorIs(t, err, failover.ErrReconnected)
	})
}

func TestLoginThatIsBrokenOffIsTriedAgainAtOnce(t *testing.T) {
	modelpool.RunWith(t, alias.Pool{MaxConns: 2}, func(t *testing.T, r *modelpool.Rig) {
		db := r.DB(modelpool.Plain)
		first, err := db.Conn(t.Context())
		require.NoError(t, err)
		defer first.Close()
		synctest.Wait()
		r.On(dbmodel.Probe, dbmodel.LoseReply())
		began := time.Now()
		require.NoError(t, db.PingContext(t.Context()))
		assert.Zero(t, time.Since(began))
	})
}

func TestRetryMatchesItsContextsErrorWhileATransactionIsStillOpen(t *testing.T) {
	modelpool.Views(t, modelpool.Plain, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		var tx modelpool.Tx
		r.On(selectItems, dbmodel.Fail("40001"))
		err := pool.Retry(ctx, func(ctx context.Context) (err error) {
			defer cancel()
			tx, err = v.Begin(context.WithoutCancel(ctx), false)
			require.NoError(t, err)
			_, err = tx.Exec(ctx, selectItems)
			return err
		})
		assert.ErrorIs(t, err, context.Canceled)
		assert.ErrorContains(t, err, "may have committed")
		assert.NoError(t, tx.Rollback())
	})
}
