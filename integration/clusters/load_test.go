//go:build clusters

package clusters

import (
	"context"
	"database/sql"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/workload"
	"github.com/standfast-db/standfast/pool"
)

// load is a workload, and the events of its registry since the step began.
type load struct {
	*workload.Run
	t *testing.T

	mu     sync.Mutex
	events []pool.Event
}

func startLoad(t *testing.T, engine dsn.Engine, p alias.Pool) *load {
	run, err := workload.Start(harness.Context(t), workload.Options{Engine: engine, Pool: p})
	require.NoError(t, err)
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), harness.Patience)
		defer cancel()
		assert.NoError(t, run.Close(ctx))
	})
	l := &load{Run: run, t: t}
	run.Registry().Subscribe(func(e pool.Event) {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.events = append(l.events, e)
	})
	l.progress(t)
	return l
}

// step runs one fault. Each leaves the cluster as the next needs it, so a
// failure ends the test.
func (l *load) step(name string, fault func(*testing.T)) {
	l.mu.Lock()
	l.events = nil
	l.mu.Unlock()
	passed := l.t.Run(name, func(t *testing.T) {
		defer func() {
			if t.Failed() {
				for _, e := range l.seen() {
					t.Log(e.Time.Format(time.StampMilli), e.Kind, e.Alias, e.Host, e.Message, e.Err)
				}
			}
		}()
		fault(t)
		l.progress(t)
	})
	if !passed {
		l.t.FailNow()
	}
}

// seen returns the step's events of the given kinds, or of all kinds.
func (l *load) seen(kinds ...pool.EventKind) []pool.Event {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(l.events), func(e pool.Event) bool {
		return len(kinds) > 0 && !slices.Contains(kinds, e.Kind)
	})
}

func (l *load) progress(t *testing.T) {
	t.Helper()
	require.NoError(t, l.AwaitProgress(harness.Context(t)))
}

// strike makes a fault meet calls in flight.
func (l *load) strike(t *testing.T, fault func()) {
	t.Helper()
	l.Hurry(true)
	defer l.Hurry(false)
	l.progress(t)
	fault()
}

// quietly asserts that the writers notice nothing of what happens in change.
func (l *load) quietly(t *testing.T, change func()) {
	t.Helper()
	lost := func() (n int64) {
		for _, a := range l.Registry().Stats().Aliases {
			if a.Name != workload.Reader {
				n += a.Lost + a.Rejected
			}
		}
		return n
	}
	before, writer := lost(), l.writer()
	change()
	l.progress(t)
	assert.Equal(t, writer, l.writer())
	assert.Equal(t, before, lost(), "writes were lost or rejected")
	assert.Empty(t, l.seen(pool.EventTripped, pool.EventWriterChanged, pool.EventTwoWriters, pool.EventWriterRevived))
}

func (l *load) hosts() []pool.HostStats { return l.Registry().Stats().Pools[0].Hosts }

// writer returns the address of the pool's writer, or the empty string.
func (l *load) writer() string {
	for _, h := range l.hosts() {
		if h.State == pool.HostWriter {
			return h.Addr
		}
	}
	return ""
}

func (l *load) awaitHost(t *testing.T, addr dsn.Addr, states ...pool.HostState) {
	t.Helper()
	harness.Eventually(t, addr.String()+" is "+string(states[0]), func() bool {
		return slices.ContainsFunc(l.hosts(), func(h pool.HostStats) bool {
			return h.Addr == addr.String() && slices.Contains(states, h.State)
		})
	})
}

// check ends the load, and compares what its callers were told with truth.
func (l *load) check(truth *sql.DB) {
	report, err := l.Check(harness.Context(l.t), truth)
	require.NoError(l.t, err)
	l.t.Logf("%d failovers\n%v", l.Registry().Stats().Pools[0].Failovers, report)
	assert.NoError(l.t, report.Err())
}
