package pool_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/pool"
)

const wrongPassword = "28P01"

func always() bool { return true }

func TestDeniedCredentialsAreRarelyTriedInTheBackground(t *testing.T) {
	withGuest(t, func(t *testing.T, g *guest) {
		db := g.open(g.primary(), "&fail_fast=true&min_conns=2&max_lifetime=1m")
		require.NoError(t, g.exec(db, selectItems))
		g.RefuseLogins(wrongPassword)
		g.Nodes[0].KillSessions(always)
		assert.LessOrEqual(t, g.traffic(2*time.Hour), 7)

		for range 3 {
			before := g.Nodes[0].Logins()
			require.ErrorContains(t, g.exec(db, selectItems), wrongPassword)
			time.Sleep(time.Minute)
			assert.Equal(t, before+1, g.Nodes[0].Logins(), "a call tries once")
		}
		g.RefuseLogins("")
		assert.NoError(t, g.exec(db, selectItems))
	})
}

func TestCallTriesDeniedCredentialsOnAHostThatNeverLetItIn(t *testing.T) {
	withGuest(t, func(t *testing.T, g *guest) {
		g.RefuseLogins(wrongPassword)
		db := g.open(g.primary(), "")
		assert.LessOrEqual(t, g.traffic(20*time.Minute), 5)

		before := g.Nodes[0].Logins()
		var callers []func() error
		for range 1000 {
			callers = append(callers, g.start(db, selectItems))
		}
		for _, result := range callers {
			err := result()
			require.ErrorContains(t, err, wrongPassword)
			require.True(t, pool.SafeToRetry(err))
		}
		assert.Equal(t, before+1, g.Nodes[0].Logins(), "they share one try")

		g.RefuseLogins("")
		time.Sleep(time.Second)
		assert.NoError(t, g.exec(db, selectItems))
	})
}

func TestCallsOnATrippedAliasHaveDeniedCredentialsTried(t *testing.T) {
	withGuest(t, func(t *testing.T, g *guest) {
		db := g.open(g.primary(), "&fail_fast=true")
		require.NoError(t, g.exec(db, selectItems))
		g.Nodes[0].Kill()
		require.Error(t, g.exec(db, selectItems))
		g.RefuseLogins("28000") // as a Multi-AZ instance does while it reboots
		g.Nodes[0].Start(0)
		time.Sleep(2 * time.Minute)

		g.RefuseLogins("")
		require.Error(t, g.exec(db, selectItems))
		time.Sleep(time.Second)
		assert.False(t, db.Tripped())
	})
}

func TestDeniedCredentialsDoNotHideAFrozenHost(t *testing.T) {
	withGuest(t, func(t *testing.T, g *guest) {
		db := g.open(g.primary(), "&fail_fast=true&max_lifetime=1m")
		stuck := g.start(db, "select pg_sleep(3600)")
		time.Sleep(time.Second)
		g.RefuseLogins(wrongPassword)
		before := g.Nodes[0].Logins()
		time.Sleep(5 * time.Minute)
		require.Empty(t, g.events(pool.EventEFMAbort), "the monitor's connection speaks for the server")
		assert.LessOrEqual(t, g.Nodes[0].Logins()-before, 4)

		defer g.Nodes[0].Freeze()()
		began := time.Now()
		require.Error(t, stuck())
		assert.Less(t, time.Since(began), time.Minute)
	})
}

func TestReadsBringBackAReaderThatHasDeniedLoginsForAWhile(t *testing.T) {
	withGuest(t, func(t *testing.T, g *guest) {
		db := g.open(g.primary()+","+g.Nodes[1].Addr.String(), "&failover.mode=reader-or-writer")
		read := func(d time.Duration) {
			for end := time.Now().Add(d); time.Now().Before(end); time.Sleep(time.Second) {
				require.NoError(t, g.exec(db, selectItems))
			}
		}
		read(time.Second)
		g.Nodes[1].Kill()
		read(time.Minute)
		g.RefuseLogins("28000")
		g.Nodes[1].Start(0)
		read(2 * time.Minute)
		g.RefuseLogins("")
		read(12 * time.Second)
		assert.Equal(t, pool.HostReader, g.Stats().Pools[0].Hosts[1].State)
	})
}
