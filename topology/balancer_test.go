package topology_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hoststate"
)

func TestBalancerMayMoveToAReplicatingWriterIfTheLastOneReplicatedToo(t *testing.T) {
	for eachFollowsTheOther, want := range map[bool]string{true: "writer", false: "barred"} {
		simulate(t, "ww", gtids, func(t *testing.T, s *sim, db []*server) {
			db[0].replicating, db[1].replicating = eachFollowsTheOther, true
			s.pool.Hosts = s.pool.Hosts[:1]
			s.start()
			db[0].set(func() { db[0].leadsTo = db[1] })
			db[0].recheck()
			pass(time.Second)
			assert.Equal(t, want, s.states())
		})
	}
}

func TestBalancerIsRefusedEveryWriterThatItHasLeft(t *testing.T) {
	// Each of these ends with the name down or refusing.
	outages := map[string]func(s *sim, name *server){
		"seen by a probe": func(_ *sim, name *server) {
			name.kill()
			name.recheck()
		},
		"begun just before a reload": func(s *sim, name *server) {
			name.kill()
			s.start()
		},
		"with a reload in it": func(s *sim, name *server) {
			name.kill()
			name.recheck()
			s.start()
		},
		"ending in refused logins": func(_ *sim, name *server) {
			name.kill()
			name.recheck()
			name.set(func() { name.dead, name.refusing = false, true })
		},
	}
	for kind, outage := range outages {
		t.Run("an outage "+kind, func(t *testing.T) {
			simulate(t, "www", bare, func(t *testing.T, s *sim, db []*server) {
				name := db[0]
				s.pool.Hosts = s.pool.Hosts[:1]
				s.start()
				// failOver returns the servers whose connections are refused afterwards.
				failOver := func(to *server) (refused []string) {
					outage(s, name)
					pass(time.Second)
					name.set(func() { name.dead, name.refusing, name.leadsTo = false, false, to })
					pass(time.Minute)
					require.Equal(t, "writer", s.states())
					for _, v := range db {
						if _, err := s.Admit(t.Context(), name.addr, v.report()); err != nil {
							assert.ErrorContains(t, err, "has been replaced")
							refused = append(refused, v.addr.Host)
						}
					}
					return refused
				}
				assert.Equal(t, []string{"db0"}, failOver(db[1]))
				assert.Equal(t, []string{"db0", "db1"}, failOver(db[2]))
				assert.Equal(t, []string{"db1", "db2"}, failOver(db[0]), "the name has moved back")
			})
		})
	}
}

func TestWritersThatTakeTurnsBehindABalancerReplaceNobody(t *testing.T) {
	simulate(t, "ww", bare, func(t *testing.T, s *sim, db []*server) {
		s.pool.Hosts = s.pool.Hosts[:1]
		s.start()
		for _, next := range []*server{db[1], db[0], db[1]} {
			db[0].set(func() { db[0].leadsTo = next })
			db[0].recheck()
			for _, v := range db {
				_, err := s.Admit(t.Context(), db[0].addr, v.report())
				assert.NoError(t, err)
			}
			assert.Empty(t, db[0].shown().ReplacedRun)
		}
	})
}

func TestLossOfASecondWriterBehindABalancerMayHaveLostCommits(t *testing.T) {
	for _, multiWriter := range []bool{false, true} {
		simulate(t, "ww", bare, func(t *testing.T, s *sim, db []*server) {
			s.pool.Hosts, s.cfg.MultiWriter = s.pool.Hosts[:1], multiWriter
			s.start()
			epochAfterLoss := func(v *server) uint64 {
				s.Recheck(hoststate.Fault{Addr: db[0].addr, Server: v.report().Server()})
				pass(time.Second)
				return s.Snapshot().Epoch
			}
			before := s.Snapshot().Epoch
			assert.Equal(t, before, epochAfterLoss(db[0]))
			assert.Equal(t, !multiWriter, epochAfterLoss(db[1]) > before)
		})
	}
}

func TestConnectionsToALostWriterAreRetiredThoughItsSuccessorWasKnown(t *testing.T) {
	simulate(t, "ww", bare, func(t *testing.T, s *sim, db []*server) {
		s.pool.Hosts = s.pool.Hosts[:1]
		s.start()
		before, err := s.Admit(t.Context(), db[0].addr, db[1].report())
		require.NoError(t, err)
		db[0].set(func() { db[0].leadsTo, db[0].leftSilent = db[1], true })
		db[0].recheck()
		assert.Equal(t, db[0].report().BootID, db[0].shown().ReplacedRun)
		assert.Greater(t, db[0].shown().Generation, before)
		assert.ErrorContains(t, db[0].admit(t.Context()), "has been replaced")
		db[0].restart()
		assert.ErrorContains(t, db[0].admit(t.Context()), "has been replaced")
	})
}

func TestMonitorFollowsABalancerBackToAReplacedWriterOnlyIfItStaysThere(t *testing.T) {
	simulate(t, "ww", bare, func(t *testing.T, s *sim, db []*server) {
		s.pool.Hosts = s.pool.Hosts[:1]
		s.start()
		db[0].set(func() { db[0].leadsTo, db[0].leftSilent = db[1], true })
		db[0].recheck()
		offer := func(v *server) error {
			pass(20 * time.Second)
			_, err := s.Admit(t.Context(), db[0].addr, v.report())
			return err
		}
		for range 3 {
			require.Error(t, offer(db[0]))
			assert.False(t, db[0].lastRequest().Redial)
			assert.True(t, db[0].lastRequest().Shuns(db[0].report()))
			require.NoError(t, offer(db[1]))
		}
		for range 3 {
			require.Error(t, offer(db[0]))
		}
		assert.Equal(t, engine.ProbeRequest{Redial: true}, db[0].lastRequest())
	})
}

func TestConnectionToAnOlderTimelineCostsTheMonitorNoLogin(t *testing.T) {
	simulate(t, "rw", timelines, func(t *testing.T, s *sim, db []*server) {
		db[0].promote()
		s.pool.Hosts = s.pool.Hosts[:1]
		s.start()
		_, err := s.Admit(t.Context(), db[0].addr, db[1].report())
		require.ErrorContains(t, err, "has been replaced")
		assert.False(t, db[0].lastRequest().Redial)

		db[0].refuse(true)
		db[0].recheck()
		_, err = s.Admit(t.Context(), db[0].addr, db[1].report())
		require.Error(t, err)
		assert.Equal(t, db[0].report().BootID, db[0].shown().Report.BootID, "it is no news of the writer either")
	})
}
