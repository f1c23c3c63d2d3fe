package pool_test

import (
	"errors"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/dbmodel/modelpool"
	"github.com/standfast-db/standfast/internal/testing/simnet"
	"github.com/standfast-db/standfast/pool"
)

func TestPauseOfAPoolerFailsNoCall(t *testing.T) {
	for pause := 100 * time.Millisecond; pause < 15*time.Second; pause += 950 * time.Millisecond {
		call := "select pg_sleep(60)"
		if pause < 1500*time.Millisecond { // no probe waits in it, so nothing shows where a call runs
			call = "select pg_sleep(0.9)"
		}
		t.Run(pause.String(), func(t *testing.T) {
			withGuest(t, func(t *testing.T, g *guest) {
				pooler := g.NewPooler(g.Nodes[0], 10)
				db := g.open(pooler.Addr.String(), "&fail_fast=true&efm.detection_time=1s&efm.interval=1s")
				require.NoError(t, g.exec(db, selectItems))

				resume := pooler.Pause()
				onOpenConn, onNewConn := g.start(db, call), g.start(db, call)
				g.Nodes[0].Stop()
				g.Nodes[1].Promote()
				pooler.Retarget(g.Nodes[1])
				time.Sleep(pause)
				resume()
				require.NoError(t, onOpenConn())
				require.NoError(t, onNewConn())
				assert.Empty(t, g.events(pool.EventTripped))
			})
		})
	}
}

func TestPoolerThatAnswersNothingIsDownAfterItsTimeout(t *testing.T) {
	for options, timeout := range map[string]time.Duration{"": 15 * time.Second, "&topology.pooler_timeout=5s": 5 * time.Second} {
		withGuest(t, func(t *testing.T, g *guest) {
			pooler := g.NewPooler(g.Nodes[0], 10)
			db := g.open(pooler.Addr.String(), "&fail_fast=true"+options)
			require.NoError(t, g.exec(db, selectItems))

			thaw := g.Nodes[0].Freeze()
			stuck := g.start(db, selectItems)
			time.Sleep(timeout)
			assert.False(t, db.Tripped())
			time.Sleep(1500 * time.Millisecond) // the first probe began after stall_after
			assert.True(t, db.Tripped())
			require.Error(t, stuck(), "EFM ends it")

			thaw()
			time.Sleep(time.Second)
			assert.False(t, db.Tripped())
		})
	}
}

func TestSilentPoolerTripsAsSoonAsAServer(t *testing.T) {
	withGuest(t, func(t *testing.T, g *guest) {
		pooler := g.NewPooler(g.Nodes[0], 10)
		db := g.open(pooler.Addr.String(), "&fail_fast=true")
		require.NoError(t, g.exec(db, selectItems))
		defer g.Block(pooler.Addr.Addr(), simnet.ToServer)()
		stuck := g.start(db, selectItems)
		time.Sleep(4500 * time.Millisecond)
		assert.True(t, db.Tripped())
		require.Error(t, stuck())
	})
}

func TestCallsOnAFrozenServerEndWhenThePoolerMovesOn(t *testing.T) {
	withGuest(t, func(t *testing.T, g *guest) {
		pooler := g.NewPooler(g.Nodes[0], 10)
		db := g.open(pooler.Addr.String(), "")
		stuck, other := g.start(db, "select pg_sleep(2)"), g.start(db, "select pg_sleep(0.5)")
		require.NoError(t, other()) // it leaves a session on which the probe is stuck too

		g.Nodes[0].Freeze()
		time.Sleep(5 * time.Second)
		g.Nodes[1].Promote()
		pooler.Retarget(g.Nodes[1])
		began := time.Now()
		require.ErrorIs(t, stuck(), failover.ErrReconnected)
		assert.Less(t, time.Since(began), 3*time.Second)
		assert.NoError(t, g.exec(db, selectItems))
	})
}

func TestOnlyATransactionOnTheNewServerCommitsOnceThePoolerHasMoved(t *testing.T) {
	withGuest(t, func(t *testing.T, g *guest) {
		pooler := g.NewPooler(g.Nodes[0], 10)
		db := g.open(pooler.Addr.String(), "&topology.refresh=1s")
		early, err := db.BeginTx(g.ctx(), nil)
		require.NoError(t, err)
		require.NoError(t, g.exec(early, "insert into items values (1)"))
		require.NoError(t, g.exec(db, selectItems))

		g.Nodes[1].Promote() // with no pause, and the old primary goes on
		pooler.Retarget(g.Nodes[1])
		late, err := db.BeginTx(g.ctx(), nil)
		require.NoError(t, err)
		require.NoError(t, g.exec(late, "insert into items values (2)"))
		time.Sleep(1500 * time.Millisecond) // the next probe has found the move

		require.ErrorIs(t, early.Commit(), failover.ErrTxUnknown)
		require.NoError(t, g.exec(late, "select pg_sleep(5)"))
		require.NoError(t, late.Commit())
		assert.Empty(t, g.Nodes[0].Values("items", "id"))
		assert.Equal(t, []string{"2"}, g.Nodes[1].Values("items", "id"))
	})
}

func TestWorkThatAPoolerHasLeftOnTheOldServerIsAborted(t *testing.T) {
	const insert = "insert into items values (1)"
	for name, begin := range map[string]func(*guest, *pool.DB) (end func() error){
		"a write that waits": func(g *guest, db *pool.DB) func() error {
			other := g.Cluster.Open(g.Nodes[0].Addr)
			blocker, err := other.BeginTx(g.ctx(), nil)
			require.NoError(g.t, err)
			require.NoError(g.t, g.exec(blocker, insert))
			result := g.start(db, insert)
			return func() error { return errors.Join(blocker.Rollback(), other.Close(), result()) }
		},
		"a transaction of pgxpool": func(g *guest, db *pool.DB) func() error {
			native, err := db.Pgxpool()
			require.NoError(g.t, err)
			tx, err := native.Begin(g.ctx())
			require.NoError(g.t, err)
			_, err = tx.Exec(g.ctx(), insert)
			require.NoError(g.t, err)
			return func() error { return tx.Commit(g.ctx()) }
		},
	} {
		t.Run(name, func(t *testing.T) {
			withGuest(t, func(t *testing.T, g *guest) {
				pooler := g.NewPooler(g.Nodes[0], 10)
				end := begin(g, g.open(pooler.Addr.String(), "&topology.refresh=1s"))
				time.Sleep(2 * time.Second)
				g.Nodes[1].Promote()
				pooler.Retarget(g.Nodes[1])
				time.Sleep(2500 * time.Millisecond)
				assert.Error(t, end())
			})
		})
	}
}

func TestCallEndsIfItsServerFreezesJustAsThePoolerMoves(t *testing.T) {
	withGuest(t, func(t *testing.T, g *guest) {
		pooler := g.NewPooler(g.Nodes[0], 10)
		db := g.open(pooler.Addr.String(), "")
		began, call := time.Now(), g.start(db, "select pg_sleep(60)")
		time.Sleep(5500 * time.Millisecond)
		g.Nodes[1].Promote()
		time.AfterFunc(time.Minute, g.Nodes[0].Freeze())
		pooler.Retarget(g.Nodes[1])
		require.ErrorIs(t, call(), failover.ErrReconnected)
		assert.Less(t, time.Since(began), 8*time.Second)
	})
}

// So it is when the monitors have a user, and with that a queue, of their own.
func TestCallersWaitInAQueueThatTheMonitorPasses(t *testing.T) {
	withGuest(t, func(t *testing.T, g *guest) {
		full, free := g.NewPooler(g.Nodes[0], 10), g.NewPooler(g.Nodes[0], 10)
		db := g.open(full.Addr.String(), "&topology.pooler_timeout=5s&monitoring.user=watcher", pool.WithPgxConfig(func(_ string, cfg *pgx.ConnConfig) error {
			if cfg.User == "watcher" {
				cfg.Host = free.Addr.Addr().String()
			}
			return nil
		}))
		time.AfterFunc(20*time.Second, full.Pause())
		assert.NoError(t, g.exec(db, selectItems))
	})
}

func TestFirstQueryOfAServerWithNoPoolerHasOnlyTheConnectTimeout(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		time.Sleep(time.Second)
		r.On(dbmodel.Probe, dbmodel.Delay(time.Minute))
		assert.NoError(t, r.DB(modelpool.Plain).PingContext(within(t, 4*time.Second)))
	})
}
