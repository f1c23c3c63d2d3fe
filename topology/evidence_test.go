package topology_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/wiring/event"
	"github.com/standfast-db/standfast/topology"
)

// replaceUnfenced fails over from old to heir, writes there, and brings old back writable.
func replaceUnfenced(t *testing.T, old, heir *server) {
	t.Helper()
	failOver(t, old, heir)
	pass(time.Minute) // so that no probe sees the write
	heir.write()
	old.restart()
}

func TestFormerWriterStaysBarredThroughASwitchover(t *testing.T) {
	for _, writes := range []bool{true, false} {
		onEachFlavour(t, "wrr", func(t *testing.T, s *sim, db []*server) {
			s.start()
			failOver(t, db[0], db[1])
			db[0].restart()
			if writes {
				db[1].write()
			}
			db[1].lock()
			pass(time.Second)
			require.Equal(t, "barred reader reader", s.states())
			db[2].promote()
			pass(time.Second)
			assert.Equal(t, "barred reader writer", s.states())
		})
	}
}

func TestWaitingDoesNotMakeAFormerWriterRight(t *testing.T) {
	for name, fault := range map[string]func(*server){"successor dead": (*server).kill, "successor read-only": (*server).lock} {
		t.Run(name, func(t *testing.T) {
			onEachFlavour(t, "wr", func(t *testing.T, s *sim, db []*server) {
				s.start()
				replaceUnfenced(t, db[0], db[1])
				fault(db[1])
				pass(2 * reviveAfter)
				assert.Equal(t, hoststate.Barred, db[0].shown().State)
				assert.Empty(t, s.emitted(event.WriterRevived))
			})
		})
	}
}

func TestFormerWriterProvesAnUnseenTimeAsAStandby(t *testing.T) {
	for kind, want := range map[flavour]hoststate.State{timelines: hoststate.Writer, gtids: hoststate.Writer, bare: hoststate.Barred} {
		simulate(t, "wrr", kind, func(t *testing.T, s *sim, db []*server) {
			s.start()
			failOver(t, db[0], db[1])
			db[1].write()
			failOver(t, db[1], db[2])
			db[2].write()
			db[0].follow(db[2])
			db[2].kill()
			db[0].promote()
			db[0].restart()
			pass(time.Second)
			assert.Equal(t, want, db[0].shown().State, kind)
		})
	}
}

func TestFormerWriterThatLaggedAsAStandbyIsTakenWhereANameLeadsToIt(t *testing.T) {
	for name, c := range map[string]struct {
		// followsUntil is the last of the writers that db0 has followed.
		followsUntil int
		promoted     bool
		want         hoststate.State
	}{
		"it has followed the last writer":      {2, true, hoststate.Writer},
		"it has followed another":              {1, true, hoststate.Barred},
		"it has followed that one's last turn": {0, true, hoststate.Barred},
		"it still replicates":                  {2, false, hoststate.Barred},
	} {
		simulate(t, "wrr", gtids, func(t *testing.T, s *sim, db []*server) {
			s.underOneName(db[0])
			s.start()
			writer := db[0]
			moveTo := func(heir *server) {
				writer.kill()
				heir.restart()
				s.list(heir)
				writer.recheck()
				pass(time.Minute)
				writer = heir
			}
			for turn, heir := range []*server{db[1], db[2], db[1]} {
				heir.follow(writer)
				heir.promote()
				moveTo(heir)
				require.Equal(t, hoststate.Writer, heir.state())
				if heir.write(); turn == c.followsUntil {
					db[0].follow(heir)
				}
				heir.write()
				pass(time.Minute) // so that a probe sees the write which db0 lacks
			}
			moveTo(writer) // it crashes, and comes back once more
			if db[0].unlock(); c.promoted {
				db[0].promote()
			}
			moveTo(db[0])
			assert.Equal(t, c.want, db[0].state(), name)
		})
	}
}

func TestFormerWriterWhoseReplicationHasBrokenStaysBarred(t *testing.T) {
	simulate(t, "wrr", gtids, func(t *testing.T, s *sim, db []*server) {
		s.start()
		failOver(t, db[0], db[1])
		db[1].write()
		db[0].follow(db[1])
		db[0].promote() // to a client that is the same
		db[1].write()
		pass(time.Minute)
		db[0].restart()
		pass(time.Minute)
		db[1].kill()
		db[1].recheck()
		pass(2 * time.Second)
		assert.Equal(t, "barred down reader", s.states())
	})
}

func TestStandbyOfARestoredWriterMayBePromoted(t *testing.T) {
	simulate(t, "wr", gtids, func(t *testing.T, s *sim, db []*server) {
		db[1].kill()
		for range 5 {
			db[0].write()
		}
		s.start()
		db[0].kill()
		pass(time.Minute)
		db[0].follow(db[1]) // a backup from before those writes
		db[0].promote()
		db[0].restart()
		pass(time.Minute)
		db[0].write()
		db[1].follow(db[0])
		db[0].write()
		pass(time.Minute) // so that a probe sees the write which db1 lacks
		db[0].kill()
		db[1].promote()
		db[1].restart()
		pass(time.Minute)
		assert.Equal(t, "down writer", s.states())
	})
}

func TestFormerWriterOfLongAgoHasNoProofByGTIDs(t *testing.T) {
	for failovers, want := range map[int]hoststate.State{4: hoststate.Writer, 20: hoststate.Barred} {
		simulate(t, "wrr", gtids, func(t *testing.T, s *sim, db []*server) {
			s.start()
			writer, standby := db[1], db[2]
			failOver(t, db[0], writer)
			for range failovers {
				writer.write()
				failOver(t, writer, standby)
				writer, standby = standby, writer
				standby.follow(writer)
				standby.restart()
				pass(time.Minute)
			}
			db[0].follow(writer)
			writer.kill()
			db[0].promote()
			db[0].restart()
			pass(time.Minute)
			assert.Equal(t, want, db[0].shown().State, "after %d failovers", failovers)
		})
	}
}

func TestFormerWriterIsKnownUnderAnotherAddress(t *testing.T) {
	onEachFlavour(t, "wrr", func(t *testing.T, s *sim, db []*server) {
		s.start()
		replaceUnfenced(t, db[0], db[1])
		db[0].sever(true)
		db[1].kill()
		db[2].set(func() { db[2].leadsTo = db[0] })
		pass(time.Minute)
		assert.Equal(t, "down down barred", s.states())
	})
}

func TestWritableReplicaIsNeverTakenForAPromotedOne(t *testing.T) {
	for name, fault := range map[string]func(*sim, []*server){
		"slow connect after a reload": func(s *sim, db []*server) { db[0].latency = 400 * ms; s.start() },
		"restart":                     func(_ *sim, db []*server) { db[0].kill(); db[0].recheck(); pass(2 * reviveAfter); db[0].restart() },
		"freeze":                      func(_ *sim, db []*server) { db[0].freeze(true); pass(2 * reviveAfter); db[0].freeze(false) },
		"read-only for a while":       func(_ *sim, db []*server) { db[0].lock(); pass(2 * reviveAfter); db[0].unlock() },
	} {
		for _, kind := range []flavour{gtids, bare} {
			t.Run(name+"/"+string(kind), func(t *testing.T) {
				simulate(t, "wrr", kind, func(t *testing.T, s *sim, db []*server) {
					s.onView = func(v *hoststate.Snapshot) { assert.NotEqual(t, hoststate.Writer, v.Hosts[1].State) }
					s.start()
					db[1].unlock()
					pass(time.Minute)
					fault(s, db)
					pass(time.Minute)
					assert.Equal(t, "writer barred reader", s.states())
				})
			})
		}
	}
}

func TestWritableReplicaDoesNotWinARaceAtTheStart(t *testing.T) {
	simulate(t, "wr", gtids, func(t *testing.T, s *sim, db []*server) {
		s.onView = func(v *hoststate.Snapshot) { assert.NotEqual(t, hoststate.Writer, v.Hosts[1].State) }
		db[0].latency = time.Second
		db[1].unlock()
		s.start()
		pass(time.Minute)
		assert.Equal(t, "barred barred", s.states())
	})
}

func TestWriterThatCameBackYieldsToAHostPromotedOutOfReach(t *testing.T) {
	onEachFlavour(t, "wr", func(t *testing.T, s *sim, db []*server) {
		s.start()
		db[1].sever(true)
		db[0].restart()
		db[1].promote()
		pass(time.Minute)
		require.Equal(t, "writer down", s.states())
		db[1].sever(false)
		pass(time.Minute)
		assert.Equal(t, "barred writer", s.states())
	})
}

func TestHostOfAnotherClusterIsBarred(t *testing.T) {
	for _, roles := range []string{"wrw", "wrr"} {
		simulate(t, roles, timelines, func(t *testing.T, s *sim, db []*server) {
			db[2].cluster = "other"
			s.start()
			require.Equal(t, "writer reader barred", s.states())
			assert.ErrorContains(t, db[2].shown().Err, "another cluster")
			assert.Equal(t, []string{"db2:5432"}, append(s.emitted(event.TwoWriters), s.emitted(event.Warning)...))
			db[0].kill()
			db[1].kill()
			pass(2 * reviveAfter)
			assert.Equal(t, "down down barred", s.states())
		})
	}
}

func TestWritersOfTwoClustersAreBothRefusedAtTheStart(t *testing.T) {
	simulate(t, "ww", timelines, func(t *testing.T, s *sim, db []*server) {
		db[1].cluster = "other"
		s.start()
		require.Equal(t, "barred barred", s.states())
		require.NoError(t, s.AcceptWriter("db1"))
		assert.Equal(t, "barred writer", s.states())
	})
}

func TestOneNameMayMoveToAnotherClusterAtOnce(t *testing.T) {
	simulate(t, "w", timelines, func(t *testing.T, s *sim, db []*server) {
		s.start()
		db[0].cluster = "upgraded"
		db[0].restart()
		assert.NoError(t, db[0].admit(t.Context()))
	})
}

func TestTimeRestoresTheLastWritersAddressOrARebuiltCluster(t *testing.T) {
	for name, c := range map[string]struct {
		rebuild func(db []*server)
		writer  int
	}{
		"restored from a backup": {func(db []*server) { db[0].kill(); db[1].timeline = 1; db[1].restart() }, 1},
		"rebuilt": {func(db []*server) {
			db[0].cluster, db[0].timeline = "new", 1
			db[1].follow(db[0])
			db[0].restart()
			db[1].restart()
		}, 0},
	} {
		for wait, want := range map[time.Duration]hoststate.State{reviveAfter: hoststate.Writer, topology.Never: hoststate.Barred} {
			t.Run(name, func(t *testing.T) {
				simulate(t, "wr", timelines, func(t *testing.T, s *sim, db []*server) {
					s.cfg.ReviveAfter = wait
					s.start()
					failOver(t, db[0], db[1])
					c.rebuild(db)
					db[1].recheck()
					pass(reviveAfter - 1)
					assert.Equal(t, hoststate.Barred, db[c.writer].shown().State)
					pass(time.Second)
					assert.Equal(t, want, db[c.writer].shown().State)
					assert.Equal(t, want == hoststate.Writer, len(s.emitted(event.WriterRevived)) == 1)
				})
			})
		}
	}
}

func TestAcceptWriterHoldsWhenTheOverruledHostReturns(t *testing.T) {
	onEachFlavour(t, "wr", func(t *testing.T, s *sim, db []*server) {
		s.start()
		replaceUnfenced(t, db[0], db[1])
		db[1].kill()
		pass(time.Minute)
		assert.ErrorContains(t, s.AcceptWriter("db9"), "db0:5432, db1:5432")
		assert.ErrorIs(t, s.AcceptWriter("db1:5432"), errDead)
		require.NoError(t, s.AcceptWriter("DB0"))
		assert.Equal(t, "writer down", s.states())
		db[1].restart()
		s.start()
		pass(time.Minute)
		assert.Equal(t, "writer barred", s.states())
	})
}

func TestReloadForgetsAReplacementOnlyIfOneHostIsLeft(t *testing.T) {
	for left, want := range map[int]string{1: "writer", 2: "barred reader"} {
		onEachFlavour(t, "wrr", func(t *testing.T, s *sim, db []*server) {
			s.start()
			replaceUnfenced(t, db[0], db[2])
			s.pool.Hosts = s.pool.Hosts[:left]
			s.start()
			pass(time.Second)
			assert.Equal(t, want, s.states())
		})
	}
}

func TestTwoAddressesOfOneServerAreOneHost(t *testing.T) {
	onEachFlavour(t, "rwr", func(t *testing.T, s *sim, db []*server) {
		vip := db[0]
		vip.leadsTo = db[1]
		s.start()
		require.Equal(t, "writer duplicate reader", s.states())
		vip.kill()
		vip.recheck()
		require.Equal(t, "down writer reader", s.states())
		assert.Empty(t, s.emitted(event.WriterChanged))

		vip.leadsTo = db[2]
		vip.restart()
		db[1].kill()
		db[2].promote()
		pass(time.Second)
		assert.Contains(t, []string{"writer down duplicate", "duplicate down writer"}, s.states())
		assert.Empty(t, s.emitted(event.TwoWriters))
	})
}

// While a host is unknown, callers wait for an election.
func TestTieLeavesNoHostUndecided(t *testing.T) {
	simulate(t, "wrr", gtids, func(t *testing.T, s *sim, db []*server) {
		s.start()
		db[0].restart()
		db[1].promote()
		db[2].promote()
		db[0].recheck()
		pass(time.Second)
		assert.Equal(t, "barred barred barred", s.states())
	})
}
