package hostpool_test

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool/waitqueue"
	"github.com/standfast-db/standfast/internal/testing/seed"
)

func TestReserveIsOpenAndFreeDuringAFlood(t *testing.T) {
	withPool(t, limits(4), func(t *testing.T, r *rig) {
		r.SetReserves(map[string]int{"Audit": 1})
		var flood []*request
		for range 200 {
			flood = append(flood, r.ask(t.Context(), "Orders"))
		}
		require.Len(t, r.Stats().Holders, 3)
		r.driver.SetLogin(time.Second, nil)

		first, second := r.ask(t.Context(), "Audit"), r.ask(t.Context(), "Audit")
		require.False(t, first.waiting())
		flood[0].conn.Release()
		assert.True(t, second.waiting(), "beyond its reserve it waits its turn")
		assert.False(t, flood[3].waiting())
		first.conn.Release()
		require.False(t, second.waiting())
		second.conn.Release()
		assert.True(t, flood[4].waiting())
		assert.EqualValues(t, 4, r.Stats().Dials)
	})
}

func TestWorkThatHasBegunPassesTheQueueOfAnotherPartitionToo(t *testing.T) {
	withPool(t, limits(2), func(t *testing.T, r *rig) {
		r.SetReserves(map[string]int{"Audit": 1})
		orders := r.take()
		require.False(t, r.ask(t.Context(), "Audit").waiting())
		earlier := r.ask(t.Context(), "Audit")
		pass(ms)
		ahead := r.ask(waitqueue.Ahead(t.Context()), "Orders")
		orders.Release()
		assert.False(t, ahead.waiting())
		assert.True(t, earlier.waiting())
	})
}

// Whatever the order of events, no borrower waits within its reserve or takes from
// another's, and no unreserved connection lies idle while anyone waits.
func TestReservesHoldInAnyOrderOfEvents(t *testing.T) {
	const maxConns = 5
	names := []string{"Orders", "Audit", "Billing"}
	random := seed.Rand(t, 4)
	for range 30 {
		withPool(t, limits(maxConns), func(t *testing.T, r *rig) {
			reserves := map[string]int{"Audit": 1 + random.IntN(2), "Billing": 1 + random.IntN(2)}
			var requests []*request
			for range 3 { // from before the reserves
				requests = append(requests, r.ask(t.Context(), "Audit"))
			}
			r.SetReserves(reserves)
			for range 100 {
				if i := random.IntN(len(requests) + 2); i >= len(requests) || requests[i].waiting() {
					requests = append(requests, r.ask(t.Context(), names[random.IntN(len(names))]))
				} else {
					switch c := requests[i].conn; random.IntN(4) {
					case 0:
						c.Retire()
					case 1:
						c.MarkPrivate()
					case 2:
						interrupt(c, engine.OnInterrupt{Recover: true}, 0)
					}
					requests[i].conn.Release()
					requests = slices.Delete(requests, i, i+1)
				}
				synctest.Wait()
				held, waiting, claimed := map[string]int{}, map[string]bool{}, 0
				for _, q := range requests {
					if q.waiting() {
						waiting[q.name] = true
					} else {
						require.NoError(t, q.err)
						held[q.name]++
					}
				}
				for _, name := range names {
					claimed += max(held[name], reserves[name])
					require.False(t, waiting[name] && held[name] < reserves[name], "%s waits; held: %v", name, held)
				}
				require.LessOrEqual(t, claimed, maxConns)
				require.True(t, len(waiting) == 0 || claimed == maxConns, "held: %v", held)
			}
		})
	}
}

func TestWaiterGetsTheOpenReserveIfItsOwnCannotBeReplaced(t *testing.T) {
	withPool(t, limits(2), func(t *testing.T, r *rig) {
		r.SetReserves(map[string]int{"Audit": 1})
		c, next := r.take(), r.ask(t.Context(), "Orders")
		r.driver.SetLogin(ms, errLogin)
		c.Retire()
		c.Release()
		pass(ms)
		require.False(t, next.waiting())
		assert.NoError(t, next.err)
	})
}

func TestRefusedLoginForAReserveFailsNobodyWhoWaitsForARelease(t *testing.T) {
	withPool(t, limits(2), func(t *testing.T, r *rig) {
		r.SetReserves(map[string]int{"Audit": 1})
		c := r.take()
		r.driver.SetLogin(ms, errLogin)
		next := r.ask(t.Context(), "Orders")
		pass(time.Second)
		c.Release()
		require.False(t, next.waiting())
		assert.NoError(t, next.err)
	})
}
