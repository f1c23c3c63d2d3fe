package topology_test

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hoststate"
)

// underOneName leaves only the first server in the URL, and has its name lead to both.
func underOneName(s *sim, db []*server) {
	db[0].sharesName, s.pool.Hosts = db[1], s.pool.Hosts[:1]
}

func TestNameWithTwoAddressesFollowsTheWriter(t *testing.T) {
	onEachFlavour(t, "rw", func(t *testing.T, s *sim, db []*server) {
		underOneName(s, db)
		s.start()
		assert.Equal(t, "writer", s.states())
		before := *db[0].shown()
		assert.Equal(t, engine.WriterRole, before.Role)

		db[1].demote()
		db[0].recheck()
		assert.Equal(t, "reader", s.states())
		db[0].promote()
		pass(time.Second)
		assert.Equal(t, "writer", s.states())
		assert.Equal(t, db[0].report().BootID, db[0].shown().Report.BootID)
		assert.Greater(t, db[0].shown().Generation, before.Generation)
	})
}

func TestNameWithBothRolesIsTwoHostsWhereBothAreNeeded(t *testing.T) {
	onEachFlavour(t, "rw", func(t *testing.T, s *sim, db []*server) {
		underOneName(s, db)
		s.demand.Reader = true
		for range 2 { // and after a reload
			s.start()
			pass(time.Second)
			assert.Equal(t, "writer reader", s.states())
		}
		db[1].demote()
		db[0].promote()
		pass(time.Minute)
		assert.ElementsMatch(t, []string{"writer", "reader"}, strings.Fields(s.states()))
		assert.Equal(t, db[0].report().BootID, s.Snapshot().First(hoststate.Writer).Report.BootID)
	})
}

func TestHostThatOnlyThePoolReachesStaysTheWriterUntilItIsReplaced(t *testing.T) {
	simulate(t, "wr", timelines, func(t *testing.T, s *sim, db []*server) {
		s.start()
		generation := db[0].shown().Generation
		db[0].set(func() { db[0].shutsOut = true })
		pass(time.Minute)
		assert.Equal(t, "writer reader", s.states())
		assert.Equal(t, generation, db[0].shown().Generation)

		db[1].promote()
		pass(time.Minute)
		assert.Equal(t, hoststate.Writer, db[1].shown().State)
		assert.False(t, db[0].shown().State.Usable())
	})
}

func TestLockedWriterIsAPrimaryUntilAnotherTakesOver(t *testing.T) {
	onEachFlavour(t, "wr", func(t *testing.T, s *sim, db []*server) {
		s.start()
		db[0].lock()
		db[0].recheck()
		assert.True(t, db[0].shown().Primary)
		assert.False(t, db[1].shown().Primary)
		db[1].promote()
		pass(time.Second)
		assert.False(t, db[0].shown().Primary)
	})
}

func TestWriterReplacedUnderItsNameIsNotAdmittedBesideItsSuccessor(t *testing.T) {
	simulate(t, "wr", bare, func(t *testing.T, s *sim, db []*server) {
		underOneName(s, db)
		s.start()
		db[0].sever(true)
		pass(time.Minute)
		db[1].promote()
		pass(time.Second)
		require.Equal(t, "writer", s.states())
		require.Equal(t, db[1].report().BootID, db[0].shown().Report.BootID)
		assert.Equal(t, db[0].report().BootID, db[0].shown().ReplacedRun)
		assert.True(t, db[0].request.Replaced.Has(db[0].report()), "the prober must know it too")
		assert.ErrorContains(t, db[0].admit(t.Context()), "has been replaced")
	})
}

func TestNameMayMoveToAReplicatingWriterIfTheLastOneReplicatedToo(t *testing.T) {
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

func TestNameRefusesEveryWriterThatItHasLeft(t *testing.T) {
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
