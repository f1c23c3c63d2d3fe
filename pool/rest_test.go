package pool_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/audit/link"
	"github.com/standfast-db/standfast/internal/testing/simnet"
	"github.com/standfast-db/standfast/pool"
)

func TestPoolOfOneHostSendsNothingWhileNobodyCalls(t *testing.T) {
	for _, options := range []string{"", "&failover.mode=strict-writer", "&failover.mode=reader-or-writer&failover.max_lag=1s", "&exactly_once=true"} {
		t.Run(options, func(t *testing.T) {
			withGuest(t, func(t *testing.T, g *guest) {
				db := g.open(g.primary(), options)
				for range 2 {
					require.NoError(t, g.exec(db, selectItems))
					time.Sleep(time.Second)
					assert.Equal(t, 2, g.sockets())
					assert.Zero(t, g.traffic(24*time.Hour))
					assert.Zero(t, g.sockets(), "the monitor's goes with the pool's last")
				}
			})
		})
	}
}

func TestPoolThatHasAskedToBeWatchedIs(t *testing.T) {
	for name, hosts := range map[string]func(*guest) (string, string){
		"fail_fast": func(g *guest) (string, string) { return g.primary(), "&fail_fast=true" },
		"refresh":   func(g *guest) (string, string) { return g.primary(), "&topology.refresh=30s" },
		"two hosts": func(g *guest) (string, string) { return g.primary() + "," + g.Nodes[1].Addr.String(), "" },
	} {
		t.Run(name, func(t *testing.T) {
			withGuest(t, func(t *testing.T, g *guest) {
				g.open(hosts(g))
				time.Sleep(time.Hour)
				g.Nodes[0].Kill()
				time.Sleep(31 * time.Second)
				assert.Len(t, g.events(pool.EventHostDown), 1)
			})
		})
	}
}

func TestBusyPoolIsProbedAndNoCallWaitsForThat(t *testing.T) {
	withGuest(t, func(t *testing.T, g *guest) {
		db := g.open(g.primary(), "")
		timed := func() time.Duration {
			began := time.Now()
			require.NoError(t, g.exec(db, selectItems))
			return time.Since(began)
		}
		timed()
		usual, probes := timed(), g.Stats().Pools[0].Probes
		for end := time.Now().Add(100 * time.Second); time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
			require.Equal(t, usual, timed())
		}
		assert.EqualValues(t, 3, g.Stats().Pools[0].Probes-probes)
	})
}

func TestFirstCallsAfterARestGoWhereTheNameLeadsNow(t *testing.T) {
	for name, insert := range map[string]func(*guest, *pool.DB, string) error{
		"sql": func(g *guest, db *pool.DB, query string) error { return g.exec(db, query) },
		"pgxpool": func(g *guest, db *pool.DB, query string) error {
			native, err := db.Pgxpool()
			if err == nil {
				_, err = native.Exec(g.ctx(), query)
			}
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			withGuest(t, func(t *testing.T, g *guest) {
				g.SetName("db.test", g.Nodes[0].Addr.Addr().String())
				db := g.open("db.test", "")
				require.NoError(t, insert(g, db, "insert into items values (1)"))
				time.Sleep(time.Second)

				g.moveName()
				g.Nodes[1].SetLoginDelay(time.Second)
				time.Sleep(time.Minute)
				require.NoError(t, insert(g, db, "insert into items values (2)"))
				assert.Equal(t, []string{"1", "2"}, g.Nodes[1].Values("items", "id"))
			})
		})
	}
}

func TestPoolIsProbedUntilItsHostIsBack(t *testing.T) {
	withGuest(t, func(t *testing.T, g *guest) {
		db := g.open(g.primary(), "")
		require.NoError(t, g.exec(db, selectItems))
		g.Nodes[0].Kill()
		require.ErrorIs(t, g.exec(db, selectItems), failover.ErrFailed)
		g.Nodes[0].Start(0)
		time.Sleep(time.Second)
		assert.True(t, g.Stats().Aliases[0].Ready, "a readiness check must pass with no call")
		assert.Zero(t, g.traffic(time.Hour))
	})
}

func TestDatabaseMayTakeAsLongToWakeAsTheCallerWaits(t *testing.T) {
	for wake, alarms := range map[time.Duration]int{20 * time.Second: 0, 100 * time.Second: 1} {
		withGuest(t, func(t *testing.T, g *guest) {
			time.AfterFunc(wake, g.Nodes[0].Freeze())
			began, db := time.Now(), g.open(g.primary(), "")
			require.NoError(t, g.exec(db, selectItems))
			assert.Less(t, time.Since(began), wake+time.Second)
			assert.Len(t, g.events(pool.EventHostDown), alarms)
		})
	}
}

func TestFirstCallDoesNotWaitForAHostThatCannotBeAsleep(t *testing.T) {
	for name, c := range map[string]struct {
		options string
		fault   func(*guest)
	}{
		"nothing listens":     {"", func(g *guest) { g.Nodes[0].Kill() }},
		"nothing answers":     {"", func(g *guest) { g.Block(g.Nodes[0].Addr.Addr(), simnet.ToServer) }},
		"connect_timeout set": {"&connect_timeout=3", func(g *guest) { g.Nodes[0].Freeze() }},
	} {
		t.Run(name, func(t *testing.T) {
			withGuest(t, func(t *testing.T, g *guest) {
				c.fault(g)
				err := g.open(g.primary(), c.options).PingContext(g.within(4 * time.Second))
				require.ErrorIs(t, err, failover.ErrFailed)
				assert.NotErrorIs(t, err, context.DeadlineExceeded)
			})
		})
	}
}

func TestFrozenHostTripsAsSoonWhenItMightBeAsleep(t *testing.T) {
	withGuest(t, func(t *testing.T, g *guest) {
		g.Nodes[0].Freeze()
		db := g.open(g.primary(), "&fail_fast=true")
		time.Sleep(3100 * time.Millisecond)
		assert.True(t, db.Tripped())
	})
}

func TestMonitorsConnectionEndsAtMaxLifetime(t *testing.T) {
	withGuest(t, func(t *testing.T, g *guest) {
		g.open(g.primary(), "&fail_fast=true&max_lifetime=10s")
		time.Sleep(35 * time.Second)
		assert.Equal(t, 4, g.Nodes[0].Logins())
		assert.Equal(t, 1, g.sockets())
	})
}

func TestShortDeadlineDoesNotBlameAHostThatIsOnlySlow(t *testing.T) {
	withGuest(t, func(t *testing.T, g *guest) {
		db := g.open(g.primary(), "&topology.refresh=1s")
		time.Sleep(500 * time.Millisecond)
		defer g.Nodes[0].Freeze()()
		time.Sleep(time.Second)
		err := db.PingContext(g.within(20 * time.Millisecond))
		require.ErrorIs(t, err, context.DeadlineExceeded)
		require.NotErrorIs(t, err, failover.ErrFailed)
		assert.ErrorIs(t, db.PingContext(g.within(time.Second)), failover.ErrFailed)
	})
}

// moveName has db.test lead to the promoted standby. The old primary goes on.
func (g *guest) moveName() {
	g.Nodes[1].Promote()
	g.SetName("db.test", g.Nodes[1].Addr.Addr().String())
}

func TestCallsOnAPinnedConnectionKeepThePoolWatched(t *testing.T) {
	withGuest(t, func(t *testing.T, g *guest) {
		g.SetName("db.test", g.Nodes[0].Addr.Addr().String())
		conn, err := g.open("db.test", "").Conn(g.ctx())
		require.NoError(t, err)
		defer conn.Close()
		require.NoError(t, g.exec(conn, selectItems))
		require.Zero(t, g.traffic(10*time.Minute))

		g.moveName()
		for end := time.Now().Add(time.Minute); err == nil && time.Now().Before(end); time.Sleep(time.Second) {
			err = g.exec(conn, selectItems)
		}
		assert.ErrorIs(t, err, failover.ErrReconnected)
	})
}

func TestReloadDoesNotWaitForAServerToWakeThatServesTheOldPool(t *testing.T) {
	withGuest(t, func(t *testing.T, g *guest) {
		db := g.open(g.primary(), "")
		require.NoError(t, g.exec(db, selectItems))
		g.Nodes[0].SetLoginDelay(time.Minute)
		require.NoError(t, g.Restart("default"))
		began := time.Now()
		require.NoError(t, g.start(db, selectItems)())
		assert.Less(t, time.Since(began), 4*time.Second)
	})
}

func TestRestIsNoSignOfLostCommits(t *testing.T) {
	withGuest(t, func(t *testing.T, g *guest) {
		db := g.open(g.primary(), "")
		require.NoError(t, g.exec(db, selectItems))
		epoch := func() uint64 { return db.Driver().(link.Alias).State().Epoch }
		before := epoch()
		time.Sleep(time.Hour)
		require.NoError(t, g.exec(db, selectItems))
		assert.Equal(t, before, epoch(), "the audit trail would send its entries again")
	})
}

func TestWaitForAWakeEndsWhenABalancerHasMovedOn(t *testing.T) {
	withGuest(t, func(t *testing.T, g *guest) {
		balancer := g.NewBalancer(g.Nodes[0])
		db := g.open(balancer.Addr.String(), "")
		time.Sleep(time.Minute)
		g.Nodes[0].Freeze()
		first := g.start(db, selectItems)
		time.Sleep(time.Second)
		g.Nodes[1].Promote()
		balancer.Retarget(g.Nodes[1])
		require.NoError(t, db.PingContext(g.within(5*time.Second)))
		assert.NoError(t, first())
	})
}

func TestProbesGoOnWhenTheAddressThatEndedARestHasGone(t *testing.T) {
	withGuest(t, func(t *testing.T, g *guest) {
		second, first := g.NewBalancer(g.Nodes[0]), g.Nodes[0].Addr.Addr().String()
		g.SetName("db.test", first, second.Addr.Addr().String())
		db := g.open("db.test", "")
		require.NoError(t, g.exec(db, selectItems))
		time.Sleep(time.Minute)

		g.SetName("db.test", first)
		g.Nodes[1].Kill()
		second.Retarget(g.Nodes[1])
		g.BreakAll(second.Addr.Addr(), simnet.Break{})
		time.AfterFunc(100*time.Millisecond, g.Block(second.Addr.Addr(), simnet.ToServer)) // so it fails after the first has answered
		require.NoError(t, g.exec(db, selectItems))

		time.Sleep(5 * time.Second)
		before := g.Stats().Pools[0].Probes
		for range 90 {
			require.NoError(t, g.exec(db, selectItems))
			time.Sleep(time.Second)
		}
		assert.Greater(t, g.Stats().Pools[0].Probes, before)
	})
}
