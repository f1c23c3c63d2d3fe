package pool_test

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/dbmodel/modelpool"
	"github.com/standfast-db/standfast/pool"
)

const waitsQuery = "with recursive waiting"

// told returns the events whose message has the words.
func told(r *modelpool.Rig, words string) (found []pool.Event) {
	for _, e := range r.Registry.RecentEvents() {
		if strings.Contains(e.Message, words) {
			found = append(found, e)
		}
	}
	return found
}

func TestTheQuestionAboutAStallTakesNoFurtherConnectionIfOneIsIdle(t *testing.T) {
	for name, tc := range map[string]struct {
		onIdle string
		logins int
	}{"an idle one": {"select id from items", 0}, "but not one with a caller's state": {setPath, 1}} {
		t.Run(name, func(t *testing.T) {
			modelpool.RunWith(t, alias.Pool{MaxConns: 2}, func(t *testing.T, r *modelpool.Rig) {
				slow, err := r.DB(modelpool.Plain).Conn(t.Context())
				require.NoError(t, err)
				defer slow.Close()
				_, err = r.DB(modelpool.Reads).ExecContext(t.Context(), tc.onIdle)
				require.NoError(t, err)
				before := r.Nodes[0].Logins()

				_, err = slow.ExecContext(t.Context(), "select pg_sleep(10)")
				require.NoError(t, err)
				assert.Len(t, told(r, "calls of Plain are slow"), 1)
				assert.Equal(t, 1, r.Ran(waitsQuery))
				assert.Equal(t, 1, r.Registry.Stats().Pools[0].Hosts[0].Side, "the monitor's alone")
				assert.Equal(t, tc.logins, r.Nodes[0].Logins()-before)
			})
		})
	}
}

func TestAQuestionThatHangsHarmsNoCall(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		r.On(waitsQuery, dbmodel.Delay(time.Hour))
		_, err := r.DB(modelpool.Plain).ExecContext(t.Context(), "select pg_sleep(9)")
		require.NoError(t, err)
		assert.Len(t, told(r, "could not be asked why"), 1)
		assert.Empty(t, told(r, "down"))
		r.Nodes[0].KillSessions(func() bool { return true })
	})
}

func TestAHealthyDayHasNoQuestion(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		tx, err := r.DB(modelpool.Plain).BeginTx(t.Context(), nil)
		require.NoError(t, err)
		for range 10 {
			_, err = tx.ExecContext(t.Context(), "select pg_sleep(1.9)")
			require.NoError(t, err)
			time.Sleep(10 * time.Second)
		}
		require.NoError(t, tx.Commit())
		assert.Zero(t, r.Ran(waitsQuery))
	})
}

func TestCallsWithNoDeadlineAreWarnedOfOnceInEachOutage(t *testing.T) {
	modelpool.RunWith(t, alias.Pool{Failover: failover.Config{Timeout: time.Minute}}, func(t *testing.T, r *modelpool.Rig) {
		outage := func(ctx context.Context, length time.Duration) (warnings int) {
			require.NoError(t, r.DB(modelpool.Plain).PingContext(ctx))
			r.Down()
			var callers sync.WaitGroup
			for range 100 {
				time.Sleep(length / 100)
				for _, name := range []string{modelpool.Reads, modelpool.Once} {
					callers.Go(func() {
						_, err := r.DB(name).ExecContext(ctx, "select id from items")
						assert.NoError(t, err)
					})
				}
			}
			r.Up()
			callers.Wait()
			return len(told(r, "no deadline"))
		}
		bounded, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		assert.Zero(t, outage(bounded, 5*time.Second))
		assert.Zero(t, outage(t.Context(), 500*time.Millisecond), "a brief one")
		assert.Equal(t, 1, outage(t.Context(), 5*time.Second))
		assert.Equal(t, 2, outage(t.Context(), 5*time.Second))
		assert.Regexp(t, "up to 1m0s.* failover.timeout.* fail_fast", told(r, "no deadline")[0].Message)

		r.Nodes[0].SetLoginDelay(2 * time.Second)
		require.NoError(t, r.Registry.Restart(modelpool.Plain))
		require.NoError(t, r.DB(modelpool.Plain).PingContext(t.Context()))
		assert.Len(t, told(r, "no deadline"), 2, "a slow start is no outage")
	})
}

func TestARefusedReloadIsAnEvent(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		err := r.Registry.Reload(alias.Config{
			Pools:   map[string]alias.Pool{"main": {URL: "postgres://app:hunter2@db1:port/shop"}},
			Aliases: map[string]alias.Alias{"Orders": {Pool: "main"}},
		})
		require.Error(t, err)
		events := told(r, "a reload was refused")
		require.Len(t, events, 1)
		assert.Equal(t, pool.EventWarning, events[0].Kind)
		assert.Equal(t, err, events[0].Err)
		assert.NotContains(t, err.Error(), "hunter2")
	})
}

func TestAStallIsNotShownOnAHostThatIsDown(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		writer := func() pool.HostStats { return r.Registry.Stats().Pools[0].Hosts[0] }
		go func() { _, _ = r.DB(modelpool.Plain).ExecContext(t.Context(), "select pg_sleep(60)") }()
		time.Sleep(10 * time.Second)
		assert.Equal(t, pool.StallSlow, writer().Stall.Cause)
		r.FailOver()
		time.Sleep(time.Second)
		assert.Equal(t, pool.HostDown, writer().State)
		assert.Zero(t, writer().Stall)
	})
}

// reloadWith leaves one alias, Plain, with the given settings.
func reloadWith(t *testing.T, r *modelpool.Rig, a alias.Alias) {
	a.Pool = "main"
	require.NoError(t, r.Registry.Reload(alias.Config{
		Pools: map[string]alias.Pool{"main": {URL: dbmodel.PairURL}}, Aliases: map[string]alias.Alias{modelpool.Plain: a},
	}))
	require.NoError(t, r.DB(modelpool.Plain).PingContext(t.Context()))
}

func TestAnAliasThatFailsFastGetsNoWarningOfItsWait(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		reloadWith(t, r, alias.Alias{FailFast: true})
		r.SetReadOnly(true) // a switchover, for which it waits a little
		began := time.Now()
		_, err := r.DB(modelpool.Plain).ExecContext(t.Context(), modelpool.Insert, 1)
		require.Error(t, err)
		assert.Greater(t, time.Since(began), 2*time.Second)
		assert.Empty(t, told(r, "no deadline"))
	})
}

func TestAnAliasStaysOverloadedWhileItsOwnConnectionsAreLeaked(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		reloadWith(t, r, alias.Alias{MaxConns: 1, MaxWait: time.Second})
		leaked, err := r.DB(modelpool.Plain).Conn(t.Context())
		require.NoError(t, err)
		require.ErrorIs(t, r.DB(modelpool.Plain).PingContext(t.Context()), pool.ErrBusy)
		turnedAway := time.Now()
		time.Sleep(time.Minute)
		assert.Equal(t, turnedAway, r.Stats(modelpool.Plain).OverloadedSince)
		require.NoError(t, leaked.Close())
		time.Sleep(time.Second)
		assert.False(t, r.Stats(modelpool.Plain).Overloaded)
	})
}

func TestARefusedRestartIsAnEvent(t *testing.T) {
	file := filepath.Join(t.TempDir(), "password")
	require.NoError(t, os.WriteFile(file, []byte("secret"), 0o600))
	modelpool.RunWith(t, alias.Pool{PasswordFile: file}, func(t *testing.T, r *modelpool.Rig) {
		require.NoError(t, os.Remove(file))
		err := r.Registry.Restart(modelpool.Plain)
		require.Error(t, err)
		events := told(r, "a restart was refused")
		require.Len(t, events, 1)
		assert.Equal(t, err, events[0].Err)
	})
}
