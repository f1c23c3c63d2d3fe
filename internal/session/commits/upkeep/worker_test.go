package upkeep_test

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/dbmodel/modelpool"
	"github.com/standfast-db/standfast/pool"
)

// removalBatch is how many markers make a removal due.
const removalBatch = 128

func writeItems(t *testing.T, r *modelpool.Rig, n int) {
	for id := range n {
		_, err := r.Pgx(modelpool.Once).Exec(t.Context(), modelpool.Insert, id)
		assert.NoError(t, err)
	}
}

func markersLeft(r *modelpool.Rig) int { return len(r.CommitRows()) - 1 }

func pinConns(t *testing.T, r *modelpool.Rig, n int) (conns []*pool.PgxConn, release func()) {
	for range n {
		conn, err := r.Pgx(modelpool.Once).Acquire(t.Context())
		require.NoError(t, err)
		conns = append(conns, conn)
	}
	return conns, func() {
		for _, conn := range conns {
			conn.Release()
		}
	}
}

func TestSlowUpkeepDelaysNeitherCallersNorClose(t *testing.T) {
	for _, step := range []string{dbmodel.ListRows, dbmodel.RemoveRows} {
		for _, idle := range []int{1, 2} {
			modelpool.RunWith(t, alias.Pool{MaxConns: idle}, func(t *testing.T, r *modelpool.Rig) {
				_, release := pinConns(t, r, idle)
				release()
				r.On(step, dbmodel.Delay(time.Hour))
				began := time.Now()
				writeItems(t, r, removalBatch)
				synctest.Wait()
				writeItems(t, r, removalBatch)
				assert.Zero(t, time.Since(began))
				assert.Zero(t, r.InUse(), "the job is no alias")
				require.NoError(t, r.Registry.Close(t.Context()))
				assert.LessOrEqual(t, time.Since(began), 100*time.Millisecond)
			})
		}
	}
}

func TestUpkeepIsSilentWhileNobodyWrites(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		require.NoError(t, r.DB(modelpool.Once).PingContext(t.Context()))
		r.AssertIdle()
		before, _ := r.Sessions()
		writeItems(t, r, 1)
		time.Sleep(10 * time.Second)
		after, _ := r.Sessions()
		assert.Equal(t, before, after, "its own connection is closed")
		listings := r.Ran(dbmodel.ListRows)
		assert.Positive(t, listings)
		time.Sleep(20 * time.Minute)
		assert.Equal(t, listings, r.Ran(dbmodel.ListRows))
	})
}

func TestUpkeepOpensNoConnectionBesideIdleOnes(t *testing.T) {
	modelpool.RunWith(t, alias.Pool{MaxConns: 3, Failover: failover.Config{Enabled: new(false)}}, func(t *testing.T, r *modelpool.Rig) {
		_, release := pinConns(t, r, 3)
		release()
		r.AssertIdle()
		logins := r.Ran("login")
		writeItems(t, r, removalBatch)
		r.AssertIdle()
		assert.Zero(t, markersLeft(r))
		assert.Equal(t, logins, r.Ran("login"))
	})
}

func TestUpkeepKeepsUpWithAPoolThatWritesFlatOut(t *testing.T) {
	for name, hasRoom := range map[string]bool{"on one connection of its own": true, "on a full server": false} {
		t.Run(name, func(t *testing.T) {
			const callers, each = 4, 200
			modelpool.RunWith(t, alias.Pool{MaxConns: 2}, func(t *testing.T, r *modelpool.Rig) {
				_, release := pinConns(t, r, 2)
				release()
				r.AssertIdle()
				if all, _ := r.Sessions(); !hasRoom {
					r.LimitSessions(all)
				}
				logins := r.Ran("login")
				r.On("commit", dbmodel.Delay(time.Millisecond).Times(callers*each)...)
				var wg sync.WaitGroup
				for range callers {
					wg.Go(func() {
						for range each {
							writeItems(t, r, 1)
							assert.Less(t, markersLeft(r), 2*removalBatch)
						}
					})
				}
				wg.Wait()
				assert.Equal(t, logins+1, r.Ran("login"))
			})
		})
	}
}

func TestUpkeepGivesItsPlaceOnTheServerToACaller(t *testing.T) {
	modelpool.RunWith(t, alias.Pool{MaxConns: 2}, func(t *testing.T, r *modelpool.Rig) {
		writeItems(t, r, 1)
		time.Sleep(time.Second)
		all, _ := r.Sessions()
		r.LimitSessions(all)
		began := time.Now()
		_, release := pinConns(t, r, 2)
		release()
		assert.Less(t, time.Since(began), 2*time.Second)
	})
}

func TestUpkeepWaitsWhileAFullServersConnectionsArePinned(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		conns, release := pinConns(t, r, 1)
		time.Sleep(time.Second)
		all, _ := r.Sessions()
		r.LimitSessions(all)
		for range removalBatch {
			tx, err := conns[0].Begin(t.Context())
			require.NoError(t, err)
			_, err = tx.Exec(t.Context(), modelpool.Insert, 1)
			require.NoError(t, err)
			require.NoError(t, tx.Commit(t.Context()))
		}
		time.Sleep(2 * time.Minute)
		host := r.Registry.Stats().Pools[0].Hosts[0]
		assert.Zero(t, host.Waiting, "the job has ended")
		assert.False(t, host.Overloaded)
		release()
		writeItems(t, r, 1)
		r.AssertIdle()
		assert.Zero(t, markersLeft(r))
	})
}

func TestUpkeepOutlastsLossesAndAHang(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		r.On(dbmodel.RemoveRows, dbmodel.LoseRequest(), dbmodel.Delay(time.Hour), dbmodel.LoseRequest().Then(r.FailOver))
		writeItems(t, r, removalBatch)
		time.Sleep(time.Minute)
		assert.Zero(t, markersLeft(r))
	})
}

func TestReloadEndsTheUpkeepOfTheFormerPool(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		r.On(dbmodel.RemoveRows, dbmodel.LoseRequest().Then(r.Down))
		writeItems(t, r, removalBatch)
		synctest.Wait()
		require.NoError(t, r.Registry.Restart(modelpool.Once))
		time.Sleep(time.Second)
		r.Up()
		time.Sleep(time.Minute)
		assert.Equal(t, removalBatch, markersLeft(r), "they are left to a sweep")
	})
}

func TestProcessThatWritesOnceStillSweeps(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		const oldKey = "00000000000100000000000000000000"
		r.On("commit", dbmodel.Fault{}.Then(func() { r.PutCommitRow(oldKey, dbmodel.CommitRow{Applied: true}) }))
		r.On(dbmodel.ListRows, dbmodel.Delay(10*time.Millisecond))
		writeItems(t, r, 1)
		require.NoError(t, r.Registry.Close(t.Context()))
		assert.NotContains(t, r.CommitRows(), oldKey)
	})
}
