package routing

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/roster"
	"github.com/standfast-db/standfast/internal/vitals"
)

type reader struct {
	*vitals.Vitals
	load, picked int
}

func (r *reader) Load() int { return r.load }

// readers returns a route over n readers, r0.example.com and so on.
func readers(cfg failover.Config, n int) (*Route[*reader], []*reader) {
	var all []*reader
	view, byAddr := &roster.View{}, map[dsn.Addr]*reader{}
	for i := range n {
		addr, r := dsn.Addr{Host: fmt.Sprintf("r%d.example.com", i), Port: 5432}, &reader{Vitals: vitals.New(time.Hour)}
		all, byAddr[addr] = append(all, r), r
		view.Hosts = append(view.Hosts, roster.Host{Addr: addr, State: roster.Reader, Vitals: r.Vitals})
	}
	router := NewRouter[*reader](cfg, "main", failover.StrictReader)
	router.Update(view, func(a dsn.Addr) *reader { return byAddr[a] }, func(roster.Health, error) {})
	return router.Route(), all
}

// drawn is over six standard deviations of a share.
const drawn = 0.03

func shares(route *Route[*reader], all []*reader) (shares []float64) {
	const picks = 12000
	for range picks {
		route.Pick().picked++
	}
	for _, r := range all {
		shares, r.picked = append(shares, float64(r.picked)/picks), 0
	}
	return shares
}

func TestEveryStrategySpreadsOverEqualReaders(t *testing.T) {
	for strategy, slack := range map[failover.Strategy]float64{
		failover.FaultMonitoring: 0, failover.RoundRobin: 0, failover.LeastConnections: 0, failover.FastestResponse: 0, failover.Random: drawn, failover.WeightedRandom: drawn,
	} {
		route, all := readers(failover.Config{ReaderStrategy: strategy}, 4)
		assert.InDeltaSlice(t, []float64{0.25, 0.25, 0.25, 0.25}, shares(route, all), slack, strategy)
		assert.Zero(t, testing.AllocsPerRun(100, func() { route.Pick() }), strategy)
	}
}

func TestFaultMonitoringUsesTheFlawlessWhileThereAreEnough(t *testing.T) {
	route, all := readers(failover.Config{}, 4)
	all[0].Fault()
	all[1].Fault()
	assert.Equal(t, []float64{0, 0, 0.5, 0.5}, shares(route, all))

	all[1].Fault()
	all[2].Fault()
	all[2].Fault()
	assert.InDeltaSlice(t, []float64{0.25, 0.125, 0.125, 0.5}, shares(route, all), drawn, "by score")

	for range 5 {
		all[0].Success()
	}
	assert.Equal(t, []float64{0.5, 0, 0, 0.5}, shares(route, all))
}

func TestFaultMonitoringAtTheEndsOfTheRatio(t *testing.T) {
	route, all := readers(failover.Config{MinFlawlessRatio: new(1.0)}, 2)
	for range 2000 {
		all[0].Fault()
	}
	assert.InDelta(t, 0.05/1.05, shares(route, all)[0], drawn/2, "the floor keeps it in the draw")

	route, all = readers(failover.Config{MinFlawlessRatio: new(0.0)}, 2)
	all[0].Fault()
	all[1].Fault()
	assert.InDeltaSlice(t, []float64{0.5, 0.5}, shares(route, all), drawn, "none is flawless")
}

func TestWeightsGoByAddressNameOrLabel(t *testing.T) {
	route, all := readers(failover.Config{ReaderStrategy: failover.WeightedRandom, Weights: map[string]int{
		"r0.example.com:5432": 4, "r0": 100, "R1.example.com": 3, "r2": 2, "r4": 0,
	}}, 5)
	got := shares(route, all)
	assert.InDeltaSlice(t, []float64{0.4, 0.3, 0.2, 0.1, 0}, got, drawn)
	assert.Zero(t, got[4])

	route, all = readers(failover.Config{ReaderStrategy: failover.WeightedRandom, Weights: map[string]int{"r0": 0, "r1": 0}}, 2)
	assert.InDeltaSlice(t, []float64{0.5, 0.5}, shares(route, all), drawn, "only spares are left")
}

func TestLeastConnectionsSharesEvenlyAmongTheLeastLoaded(t *testing.T) {
	route, all := readers(failover.Config{ReaderStrategy: failover.LeastConnections}, 4)
	all[0].load, all[1].load, all[2].load, all[3].load = 3, 2, 1, 1
	assert.Equal(t, []float64{0, 0, 0.5, 0.5}, shares(route, all))
}

func TestFastestResponseTakesTheQuickest(t *testing.T) {
	route, all := readers(failover.Config{ReaderStrategy: failover.FastestResponse}, 3)
	for i, took := range []time.Duration{9, 2, 5} {
		all[i].NoteResponse(took * time.Millisecond)
	}
	assert.Equal(t, []float64{0, 1, 0}, shares(route, all))
}

func TestConnectFailoverOffHoldsBackOnlyTheStart(t *testing.T) {
	host := func(name string, state roster.State, found bool) roster.Host {
		return roster.Host{Addr: dsn.Addr{Host: name}, State: state, Found: found}
	}
	namesReader := []roster.Host{host("a", roster.Writer, true), host("b", roster.Reader, false), host("c", roster.Reader, true)}
	namesWriter := []roster.Host{host("a", roster.Reader, true), host("b", roster.Writer, false), host("c", roster.Reader, true)}
	router := func(mode failover.Mode) func([]roster.Host) *Route[*reader] {
		r := NewRouter[*reader](failover.Config{ConnectFailover: new(false)}, "main", mode)
		return func(hosts []roster.Host) *Route[*reader] {
			r.Update(&roster.View{Hosts: hosts}, func(dsn.Addr) *reader { return nil }, func(roster.Health, error) {})
			return r.Route()
		}
	}
	show := router(failover.StrictWriter)
	require.ErrorContains(t, show(namesReader).Wait(t.Context()), "connect_failover is off")
	assert.True(t, show(namesWriter).Ready())
	assert.True(t, show(namesReader).Ready(), "a later failover")

	assert.Len(t, router(failover.ReaderOrWriter)(namesWriter).hosts, 2)
	assert.Len(t, router(failover.StrictReader)(namesReader).hosts, 2)
	assert.False(t, router(failover.StrictReader)(namesWriter).Ready())
}
