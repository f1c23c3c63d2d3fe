package routing_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/roster"
	"github.com/standfast-db/standfast/internal/routing"
	"github.com/standfast-db/standfast/internal/vitals"
)

var (
	errDown  = errors.New("connection refused")
	errLogin = errors.New("wrong password")
)

type target string

func (target) Load() int { return 0 }

func addr(i int) dsn.Addr { return dsn.Addr{Host: fmt.Sprintf("db%d", i), Port: 5432} }

type rig struct {
	*routing.Router[target]
	health roster.Health
}

func newRig(cfg failover.Config, mode failover.Mode) *rig {
	return &rig{Router: routing.NewRouter[target](cfg, "main", mode)}
}

// show gives the router a view of hosts in the named states. "?" marks a silent one,
// and "spare" is a reader of a multi-writer cluster.
func (r *rig) show(states string) *routing.Route[target] {
	view := &roster.View{Plain: !strings.Contains(states, " ")}
	for i, word := range strings.Fields(states) {
		state, silent := strings.CutSuffix(word, "?")
		h := roster.Host{Addr: addr(i), State: roster.State(state), Silent: silent, Vitals: vitals.New(time.Minute)}
		if state == "spare" {
			h.State, h.Report.Writer = roster.Reader, true
		}
		h.Err = map[roster.State]error{roster.Down: errDown, roster.Refusing: errLogin}[h.State]
		view.Hosts = append(view.Hosts, h)
	}
	r.Update(view, func(a dsn.Addr) target { return target(a.Host) }, func(h roster.Health, _ error) { r.health = h })
	return r.Route()
}

// await waits for a host as a call does.
func (r *rig) await(ctx context.Context) (waited time.Duration, err error) {
	began := time.Now()
	for route := r.Route(); !route.Ready() && err == nil; route = r.Route() {
		err = route.Wait(ctx)
	}
	return time.Since(began), err
}

func TestModesChooseHosts(t *testing.T) {
	for _, c := range []struct{ states, unset, writer, either, reader string }{
		{"writer reader reader", "db0", "db0", "db1 db2", "db1 db2"},
		{"writer down", "db0", "db0", "db0", ""},
		{"down reader", "", "", "db1", "db1"},
		{"barred writer", "db1", "db1", "db1", ""},
		{"barred barred", "", "", "", ""},
		{"writer", "db0", "db0", "db0", "db0"},
		{"reader", "db0", "", "db0", "db0"},
		{"writer reader? reader", "db0", "db0", "db2", "db2"},
		{"writer reader?", "db0", "db0", "db0", "db1"},
		{"writer? down", "db0", "db0", "db0", ""},
	} {
		for mode, want := range map[failover.Mode]string{
			"": c.unset, failover.StrictWriter: c.writer, failover.ReaderOrWriter: c.either, failover.StrictReader: c.reader,
		} {
			route := newRig(failover.Config{}, mode).show(c.states)
			var picked []string
			for range strings.Fields(want) {
				require.True(t, route.Ready(), "%q on %s", mode, c.states)
				picked = append(picked, string(route.Pick()))
			}
			assert.Equal(t, want != "", route.Ready(), "%q on %s", mode, c.states)
			assert.ElementsMatch(t, strings.Fields(want), picked, "%q on %s", mode, c.states)
		}
	}
}

func TestHealthTellsAnOutageFromARefusalOrASwitchover(t *testing.T) {
	for states, want := range map[string]roster.Health{
		"writer down": roster.Served, "writer? reader": roster.Served,
		"unknown down": roster.Undecided, "down spare": roster.Undecided, "down spare?": roster.Undecided,
		"refusing": roster.Refused, "refusing reader": roster.Refused, "refusing down": roster.Refused,
		"reader reader": roster.Vacant, "barred barred": roster.Vacant,
		"down": roster.Outage, "down reader": roster.Outage, "down refusing reader": roster.Outage,
	} {
		r := newRig(failover.Config{}, failover.StrictWriter)
		r.show(states)
		assert.Equal(t, want, r.health, states)
	}
}

// outage runs test on a router whose writer has just died.
func outage(t *testing.T, cfg failover.Config, test func(*testing.T, *rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := newRig(cfg, failover.StrictWriter)
		r.show("writer reader")
		r.show("down reader")
		test(t, r)
	})
}

func TestWaitersWakeTogetherWhenAHostIsBack(t *testing.T) {
	outage(t, failover.Config{}, func(t *testing.T, r *rig) {
		waits := make(chan time.Duration)
		for range 50 {
			go func() {
				waited, err := r.await(t.Context())
				assert.NoError(t, err)
				waits <- waited
			}()
		}
		time.Sleep(time.Second)
		r.show("down unknown")
		time.Sleep(time.Second)
		r.show("down writer")
		for range 50 {
			assert.Equal(t, 2*time.Second, <-waits)
		}
	})
}

func TestTimeoutCountsFromTheStartOfTheOutage(t *testing.T) {
	outage(t, failover.Config{}, func(t *testing.T, r *rig) {
		time.Sleep(time.Minute)
		r.show("down down")
		r.show("down reader")
		waited, err := r.await(t.Context())
		assert.Equal(t, 4*time.Minute, waited)
		assert.EqualError(t, err, `standfast: pool "main" has no suitable host for strict-writer: db0:5432: connection refused; db1:5432: is read-only (SQLSTATE 08001)`)
		assert.ErrorIs(t, err, failover.ErrFailed)
		assert.ErrorIs(t, err, errDown)
		assertState(t, err, "08001", true)

		waited, err = r.await(t.Context())
		assert.Zero(t, waited, "calls fail promptly until a host is back")
		assert.ErrorIs(t, err, failover.ErrFailed)

		r.show("writer reader")
		r.show("down reader")
		waited, _ = r.await(t.Context())
		assert.Equal(t, 5*time.Minute, waited)
	})
}

func TestWaitEndsWithItsContext(t *testing.T) {
	outage(t, failover.Config{}, func(t *testing.T, r *rig) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		waited, err := r.await(ctx)
		assert.Equal(t, time.Second, waited)
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.ErrorIs(t, err, failover.ErrFailed)
		assertState(t, err, "08001", true)
	})
}

func TestDisabledFailoverDoesNotWait(t *testing.T) {
	outage(t, failover.Config{Enabled: new(false)}, func(t *testing.T, r *rig) {
		waited, err := r.await(t.Context())
		assert.Zero(t, waited)
		assert.ErrorIs(t, err, failover.ErrFailed)
	})
}

func TestRefusalIsReturnedAtOnceAsWhatItIs(t *testing.T) {
	outage(t, failover.Config{}, func(t *testing.T, r *rig) {
		r.show("refusing reader")
		waited, err := r.await(t.Context())
		assert.Zero(t, waited)
		assert.EqualError(t, err, `standfast: pool "main": db0:5432: wrong password`)
		assert.ErrorIs(t, err, errLogin)
		assert.NotErrorIs(t, err, failover.ErrFailed)
	})
}

func TestReloadKeepsTheAgeOfAnOutage(t *testing.T) {
	outage(t, failover.Config{}, func(t *testing.T, old *rig) {
		time.Sleep(time.Minute)
		r := newRig(failover.Config{}, failover.StrictWriter)
		r.Inherit(old.Router)
		r.show("down reader")
		waited, _ := r.await(t.Context())
		assert.Equal(t, 4*time.Minute, waited)
	})
}

func TestReloadAfterALongOutageWaitsForTheFirstAnswers(t *testing.T) {
	outage(t, failover.Config{}, func(t *testing.T, old *rig) {
		time.Sleep(time.Hour)
		r := newRig(failover.Config{}, failover.StrictWriter)
		r.Inherit(old.Router)
		r.show("unknown unknown")
		time.AfterFunc(time.Millisecond, func() { r.show("down writer") })
		_, err := r.await(t.Context())
		assert.NoError(t, err)
	})
}

func TestModeThatNeverHadAHostWaitsOnlyForTheFirstAnswers(t *testing.T) {
	for mode, states := range map[failover.Mode]string{
		"": "down down", failover.StrictWriter: "reader down", failover.StrictReader: "writer down",
	} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(failover.Config{}, mode)
			r.show("unknown unknown")
			time.AfterFunc(time.Second, func() { r.show(states) })
			waited, err := r.await(t.Context())
			assert.Equal(t, time.Second, waited)
			assert.ErrorIs(t, err, failover.ErrFailed)
			assert.ErrorContains(t, err, "db1:5432: connection refused")
		})
	}
}

func TestFirstReadsWaitForTheOtherHostsButNotForASilentOne(t *testing.T) {
	r := newRig(failover.Config{}, failover.ReaderOrWriter)
	assert.False(t, r.show("writer unknown").Ready())
	assert.True(t, r.show("writer unknown?").Has("db0"))
}

func TestGateChangesBeforeWaitersWake(t *testing.T) {
	r := newRig(failover.Config{}, failover.StrictWriter)
	old := r.show("writer")
	var during *routing.Route[target]
	r.Update(old.View(), func(dsn.Addr) target { return "" }, func(roster.Health, error) { during = r.Route() })
	assert.Same(t, old, during)
	assert.NotSame(t, old, r.Route())
}

func TestWakeReleasesWaitersAndKeepsTheirDeadline(t *testing.T) {
	outage(t, failover.Config{}, func(t *testing.T, r *rig) {
		time.AfterFunc(time.Minute, r.Wake)
		require.NoError(t, r.Route().Wait(t.Context()))
		waited, _ := r.await(t.Context())
		assert.Equal(t, 4*time.Minute, waited)
	})
}

func TestRecoveredNeedsAHostAboveTheDoubt(t *testing.T) {
	r, doubt := newRig(failover.Config{}, failover.StrictWriter), roster.Doubt{Addr: addr(0), Round: 7}
	assert.False(t, r.show("writer reader").Recovered(doubt))
	assert.True(t, r.Route().Recovered(roster.Doubt{Addr: addr(0)}))
	assert.False(t, r.show("down reader").Recovered(doubt))
	assert.True(t, r.show("down writer").Recovered(doubt))
}

func TestPickAllocatesNothing(t *testing.T) {
	route := newRig(failover.Config{}, failover.StrictReader).show("writer reader reader")
	assert.Zero(t, testing.AllocsPerRun(1000, func() { route.Pick() }))
}
