package writer

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/efm"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/topology"
)

// longerThanEFM is the seconds of a call that tightEFM would abort on a silent host.
const longerThanEFM = 4

func TestEFMSparesAHostThatAnswers(t *testing.T) {
	onEngines(t, 1, func(t *testing.T, r *rig) {
		node := r.Nodes[0]
		// Only EFM probes here.
		p := alias.Pool{EFM: tightEFM, Topology: topology.Config{StallAfter: never}}
		survives := func(t *testing.T, svc *h.Service, c h.Pinned) {
			t.Helper()
			before := probes(svc)
			require.NoError(t, c.Sleep(h.Context(t), longerThanEFM))
			assert.Greater(t, probes(svc), before+1)
			assert.Empty(t, svc.RecentEvents())
		}

		t.Run("slow calls share one probe connection, until it is disposed of", func(t *testing.T) {
			p := p
			p.EFM.DisposalTime = time.Second
			svc, v := r.serve(t, p)
			var others []func() error
			conns := []h.Pinned{pin(t, v), pin(t, v), pin(t, v), pin(t, v)}
			for _, c := range conns[1:] {
				others = append(others, h.Go(t, func() error { return c.Sleep(t.Context(), longerThanEFM) }))
			}
			awaitConnections(t, node, len(conns)+2)
			survives(t, svc, conns[0])
			for _, wait := range others {
				require.NoError(t, wait())
			}
			awaitConnections(t, node, len(conns)+1)
		})

		t.Run("too many connections is an answer", func(t *testing.T) {
			svc, v := r.serve(t, p)
			c := pin(t, v)
			require.NoError(t, node.LimitConnections(h.Context(t), 1))
			defer func() { require.NoError(t, node.LimitConnections(h.Context(t), -1)) }()
			survives(t, svc, c)
		})

		t.Run("a refused login is an answer", func(t *testing.T) {
			svc, v := r.serve(t, p)
			c := pin(t, v)
			require.NoError(t, node.SetPassword(h.Context(t), "another"))
			defer func() { require.NoError(t, node.SetPassword(h.Context(t), testdb.Password)) }()
			survives(t, svc, c)
		})

		t.Run("one answer resets the count, and the last miss aborts every call", func(t *testing.T) {
			ctx, tap, p := h.Context(t), r.tap(t), p
			p.URL, p.EFM.Interval, p.EFM.Count = tap.url, 200*time.Millisecond, 12
			svc, v := r.serve(t, p)
			slow, idle := pin(t, v), pin(t, v)
			var answered atomic.Int64
			var silent atomic.Bool
			tap.Intercept(func(chunk testdb.Chunk) testdb.Verdict {
				if says(chunk, "read_only") {
					if silent.Load() {
						return testdb.Swallow
					}
					time.Sleep(9 * p.EFM.Interval / 2) // four misses
					answered.Add(1)
				}
				return testdb.Pass
			})
			call := h.Go(t, func() error { return slow.Sleep(ctx, 3600) })
			h.Eventually(t, "there have been more misses than count", func() bool { return answered.Load() >= 4 })
			require.Empty(t, svc.Events(pool.EventEFMAbort))

			silent.Store(true)
			awaitEvent(t, svc, pool.EventEFMAbort)
			tap.Intercept(nil)
			tap.CutAll() // the probes that were swallowed
			for _, err := range []error{call(), idle.Exec(ctx, "select 1")} {
				is(t, err, failover.ErrReconnected)
				assert.ErrorIs(t, err, efm.ErrHostUnhealthy)
			}
		})
	})
}

func TestALongQuerySurvivesTightEFM(t *testing.T) {
	onViews(t, 1, func(t *testing.T, r *rig) {
		svc, v := r.serve(t, alias.Pool{EFM: tightEFM})
		require.NoError(t, v.Sleep(t.Context(), longerThanEFM))
		assert.Empty(t, svc.RecentEvents())
	})
}
