package pool_test

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/efm"
	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/pool"
)

// reloading is a registry on the model, whose connects take some time.
type reloading struct {
	*dbmodel.Pair
	*pool.Registry
	t       *testing.T
	connect atomic.Int64 // the time of a dial
	// unfenced, if set, answers new connects to the first host.
	unfenced atomic.Pointer[dbmodel.Pair]
	reloads  int
}

func withReloads(t *testing.T, test func(*testing.T, *reloading)) {
	synctest.Test(t, func(t *testing.T) {
		r := &reloading{Pair: dbmodel.NewPair(t), t: t}
		r.connect.Store(int64(40 * time.Millisecond))
		dial := func(ctx context.Context, network, address string) (net.Conn, error) {
			if err := task.Sleep(ctx, time.Duration(r.connect.Load())); err != nil {
				return nil, err
			}
			if other := r.unfenced.Load(); other != nil && strings.HasSuffix(address, "127.0.0.1:5432") {
				return other.Dial(ctx, network, address)
			}
			return r.Dial(ctx, network, address)
		}
		var err error
		r.Registry, err = pool.Open(r.config(""), pool.WithDialer(dial), pool.WithLogger(slog.New(slog.DiscardHandler)))
		require.NoError(t, err)
		test(t, r)
		require.NoError(t, r.Close(t.Context()))
		synctest.Wait()
		assert.Zero(t, r.sessions())
	})
}

// config differs from the last in a setting that replaces the pool.
func (r *reloading) config(urlOptions string) alias.Config {
	r.reloads++
	return alias.Config{
		Pools:   map[string]alias.Pool{"main": {URL: dbmodel.PairURL + urlOptions, EFM: efm.Config{Count: r.reloads}}},
		Aliases: map[string]alias.Alias{"Orders": {Pool: "main", FailFast: true}},
	}
}

func (r *reloading) reload(urlOptions string) { require.NoError(r.t, r.Reload(r.config(urlOptions))) }

func (r *reloading) sessions() int {
	all, _ := r.Sessions()
	return all
}

// call returns the number of the session that has served it.
func (r *reloading) call(ctx context.Context) (pid uint32, err error) {
	db, _ := r.Get("Orders")
	native, _ := db.Pgx()
	conn, err := native.Acquire(ctx)
	if err != nil {
		return 0, err
	}
	defer conn.Release()
	if err := conn.Ping(ctx); err != nil {
		return 0, err
	}
	return conn.Conn().PgConn().PID(), nil
}

func (r *reloading) mustCall(within time.Duration) uint32 {
	r.t.Helper()
	ctx, cancel := context.WithTimeout(r.t.Context(), within)
	defer cancel()
	pid, err := r.call(ctx)
	require.NoError(r.t, err)
	return pid
}

func (r *reloading) warnings() int {
	return len(slices.DeleteFunc(r.RecentEvents(), func(e pool.Event) bool { return !strings.Contains(e.Message, "before the reload") }))
}

func TestReloadIsInForceAtOnceAndLeavesOnePool(t *testing.T) {
	withReloads(t, func(t *testing.T, r *reloading) {
		before := r.mustCall(time.Minute)
		r.reload("")
		assert.NotEqual(t, before, r.mustCall(time.Minute))
		time.Sleep(time.Second)
		assert.LessOrEqual(t, r.sessions(), 3, "the monitor's, the caller's, and at most one of the takeover")
		assert.Zero(t, r.warnings())
	})
}

func TestCallsAreServedThroughReloadsThatComeFasterThanLogins(t *testing.T) {
	withReloads(t, func(t *testing.T, r *reloading) {
		storm := task.StartJob(func(ctx context.Context) {
			for i := 0; task.Sleep(ctx, 25*time.Millisecond) == nil; i++ {
				assert.NoError(t, r.Reload(r.config(fmt.Sprintf("&application_name=shop%d", i))))
			}
		})
		var last uint32
		for range 20 {
			began := time.Now()
			var err error
			last, err = r.call(t.Context())
			require.NoError(t, err)
			assert.Less(t, time.Since(began), 200*time.Millisecond)
			time.Sleep(11 * time.Millisecond)
		}
		storm.Stop()
		time.Sleep(time.Second)
		assert.NotEqual(t, last, r.mustCall(time.Minute), "the last reload has not taken effect")
		assert.Equal(t, 2, r.sessions())
	})
}

func TestOldPoolServesUntilTheNewOneCan(t *testing.T) {
	for title, c := range map[string]struct {
		fault  func(r *reloading)
		within time.Duration
	}{
		"logins are refused":     {func(r *reloading) { r.RefuseLogins("28P01") }, time.Hour},
		"connects get no answer": {func(r *reloading) { r.connect.Store(int64(time.Hour)) }, time.Hour},
		"connects are slow":      {func(r *reloading) { r.connect.Store(int64(2 * time.Second)) }, time.Second},
	} {
		withReloads(t, func(t *testing.T, r *reloading) {
			before := r.mustCall(time.Minute)
			c.fault(r)
			r.reload("")
			for range 2 {
				assert.Equal(t, before, r.mustCall(c.within), title)
			}
			assert.Equal(t, 1, r.warnings(), title)

			r.RefuseLogins("")
			r.connect.Store(int64(time.Millisecond))
			time.Sleep(10 * time.Second)
			assert.NotEqual(t, before, r.mustCall(time.Minute), title)
			assert.Equal(t, 2, r.sessions(), title)
		})
	}
}

func TestOldPoolServesNoCallThatIsMeantForOtherSessions(t *testing.T) {
	withReloads(t, func(t *testing.T, r *reloading) {
		r.mustCall(time.Minute)
		r.RefuseLogins("28P01")
		r.reload("&search_path=tenant2")
		_, err := r.call(t.Context())
		assert.ErrorContains(t, err, "28P01")
	})
}

func TestOldPoolMakesRoomOnAFullServer(t *testing.T) {
	for _, room := range []int{2, 3} { // none for the new monitor, or none for a new caller
		withReloads(t, func(t *testing.T, r *reloading) {
			before := r.mustCall(time.Minute)
			r.LimitSessions(room)
			r.reload("")
			time.Sleep(5 * time.Second)
			assert.NotEqual(t, before, r.mustCall(time.Minute))
		})
	}
}

func TestCloseEndsBothPoolsOfATakeover(t *testing.T) {
	withReloads(t, func(t *testing.T, r *reloading) {
		r.mustCall(time.Minute)
		r.RefuseLogins("28P01")
		r.reload("")
		time.Sleep(time.Second)
		assert.Equal(t, 2, r.sessions())
	})
}

func TestTestJudgesTheNewPoolWhileTheOldOneServes(t *testing.T) {
	withReloads(t, func(t *testing.T, r *reloading) {
		before := r.mustCall(time.Minute)
		cfg := r.config("")
		hasty := cfg.Pools["main"]
		hasty.ConnectTimeout = time.Millisecond
		cfg.Pools["main"] = hasty
		require.NoError(t, r.Reload(cfg))
		assert.Equal(t, before, r.mustCall(time.Minute))
		assert.ErrorContains(t, r.Test(t.Context(), "Orders"), "no answer within 1ms")
	})
}

func TestNewPoolKnowsOfAFailoverThatOnlyTheOldOneSaw(t *testing.T) {
	withReloads(t, func(t *testing.T, r *reloading) {
		r.mustCall(time.Minute)
		cfg := r.config("")
		hasty := cfg.Pools["main"]
		hasty.Monitoring.ConnectTimeout = 20 * time.Millisecond
		cfg.Pools["main"] = hasty
		require.NoError(t, r.Reload(cfg))
		time.Sleep(time.Second)
		r.Promote()
		time.Sleep(time.Minute)
		r.mustCall(time.Minute)
		require.Equal(t, pool.HostWriter, r.Stats().Pools[0].Hosts[1].State)

		r.unfenced.Store(dbmodel.NewPair(t))
		r.Down()
		r.connect.Store(int64(time.Millisecond))
		time.Sleep(time.Minute)
		_, err := r.call(t.Context())
		require.Error(t, err)
		assert.Contains(t, r.Stats().Pools[0].Hosts[0].Problem, "timeline")
	})
}

func TestReloadInAnOutageLeavesOnlyTheNewPool(t *testing.T) {
	withReloads(t, func(t *testing.T, r *reloading) {
		r.mustCall(time.Minute)
		r.Down()
		time.Sleep(time.Minute)
		r.reload("")
		_, err := r.call(t.Context())
		require.ErrorIs(t, err, failfast.ErrTripped)
		assert.Zero(t, r.warnings())
		r.Up()
	})
}

func TestReloadOfAnUnusedPoolOpensOnlyTheMonitorsConnection(t *testing.T) {
	withReloads(t, func(t *testing.T, r *reloading) {
		time.Sleep(time.Second)
		r.reload("")
		time.Sleep(time.Second)
		assert.Equal(t, 1, r.sessions())
	})
}

func TestEachHostOfAListHasAllOfMaxConns(t *testing.T) {
	withReloads(t, func(t *testing.T, r *reloading) {
		r.SetReadOnly(true)
		cfg := r.config("&search_path=other")
		cfg.Aliases["Orders"] = alias.Alias{Pool: "main", Mode: failover.StrictReader}
		require.NoError(t, r.Reload(cfg))
		r.mustCall(time.Minute)
		for _, h := range r.Stats().Pools[0].Hosts {
			assert.Equal(t, pool.HostReader, h.State)
			assert.Equal(t, 10, h.MaxConns)
		}
	})
}
