package pool_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/testing/simnet"
	"github.com/standfast-db/standfast/pool"
)

func TestPauseOfAPoolerFailsNoCall(t *testing.T) {
	for pause := 100 * time.Millisecond; pause < 15*time.Second; pause += 950 * time.Millisecond {
		t.Run(pause.String(), func(t *testing.T) {
			withGuest(t, func(t *testing.T, g *guest) {
				pooler := g.NewPooler(g.Nodes[0], 10)
				db := g.open(pooler.Addr.String(), "&fail_fast=true&efm.detection_time=1s&efm.interval=1s")
				require.NoError(t, g.exec(db, selectItems))

				resume := pooler.Pause()
				onOpenConn, onNewConn := g.start(db, "select pg_sleep(60)"), g.start(db, "select pg_sleep(60)")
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
		time.Sleep(2 * time.Second)

		require.ErrorIs(t, early.Commit(), failover.ErrTxUnknown)
		require.NoError(t, late.Commit())
		assert.Empty(t, g.Nodes[0].Values("items", "id"))
		assert.Equal(t, []string{"2"}, g.Nodes[1].Values("items", "id"))
	})
}
