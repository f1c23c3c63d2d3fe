package visibility

import (
	"context"
	"encoding/json"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/status"
)

type site struct {
	t *testing.T
	http.Handler
}

func (s site) get(path string) (code int, body string) {
	answer := httptest.NewRecorder()
	s.ServeHTTP(answer, httptest.NewRequest(http.MethodGet, path, nil))
	require.NotContains(s.t, answer.Body.String(), testdb.Password[:8])
	return answer.Code, answer.Body.String()
}

func (s site) body(path string) string {
	_, body := s.get(path)
	return body
}

func (s site) awaitReady(name string, want int) {
	s.t.Helper()
	harness.Eventually(s.t, name+" answers "+http.StatusText(want), func() bool {
		code, _ := s.get("/ready/" + name)
		return code == want
	})
}

// leaves maps each path in status.json to its values, in order.
func (s site) leaves() map[string][]any {
	var root any
	require.NoError(s.t, json.Unmarshal([]byte(s.body("/status.json")), &root))
	found := map[string][]any{}
	var walk func(path string, node any)
	walk = func(path string, node any) {
		switch node := node.(type) {
		case map[string]any:
			for key, child := range node {
				walk(strings.TrimPrefix(path+"."+key, "."), child)
			}
		case []any:
			for _, child := range node {
				walk(path, child)
			}
		default:
			found[path] = append(found[path], node)
		}
	}
	walk("", root)
	return found
}

// promised may only grow.
var promised = strings.Fields(`time dropped_events
	aliases.name aliases.description aliases.pool aliases.mode aliases.fail_fast aliases.max_conns
	aliases.ready aliases.problem aliases.tripped aliases.tripped_since aliases.in_use aliases.waiting
	aliases.acquired aliases.waits aliases.wait_time_ns aliases.timeouts aliases.rejected aliases.lost
	aliases.reserved_conns aliases.overloaded aliases.abandoned pools.hosts.overloaded
	aliases.exactly_once aliases.retry_reads aliases.repeated aliases.settled aliases.unsettled
	aliases.transaction_replay aliases.replayed aliases.not_replayed.differs aliases.not_replayed.key aliases.not_replayed.lock
	aliases.not_replayed.statement aliases.not_replayed.session aliases.not_replayed.not_kept
	aliases.not_replayed.repeat_limit aliases.not_replayed.no_host
	aliases.reads_waited aliases.reads_on_writer aliases.mode_in_force
	pools.name pools.url pools.min_conns pools.max_conns pools.failovers pools.efm_aborts pools.probes
	pools.hosts.addr pools.hosts.state pools.hosts.since pools.hosts.problem pools.hosts.idle
	pools.hosts.in_use pools.hosts.waiting pools.hosts.dials pools.hosts.dial_errors pools.hosts.score
	pools.hosts.response_ns pools.hosts.lag_ns pools.hosts.side pools.hosts.min_conns pools.hosts.max_conns
	audit.written audit.spooled audit.replayed audit.resent audit.set_aside audit.failed audit.backlog
	audit.rejected audit.damaged audit.backlog_since
	aliases.problem_since pools.hosts.problem_since pools.hosts.outdated pools.hosts.reserved pools.hosts.lag_known
	events.time events.kind events.pool events.alias events.host events.message events.error`)

func TestStatusThroughAFailover(t *testing.T) {
	harness.Engines(t, func(t *testing.T, s harness.Suite) {
		c := s.Start(t, testdb.Options{Nodes: 2})
		cfg := harness.Config(alias.Pool{URL: c.URL()})
		cfg.Aliases["Reports"] = alias.Alias{Pool: "main", Mode: "reader-or-writer", MaxConns: 2, ReservedConns: 1, Description: "<b>Café</b>"}
		svc := s.Open(t, cfg)
		trail, log := openTrail(t, svc)
		web := site{t, status.Handler(svc.Registry, trail)}
		web.awaitReady("fast", http.StatusOK)
		svc.AwaitHost(c.Nodes[1].Addr, pool.HostReader)
		log()
		require.NoError(t, c.WaitReplicated(harness.Context(t)))
		assert.Contains(t, web.body("/"), "<h1>Every alias is ready</h1>")
		assert.Contains(t, web.body("/"), "&lt;b&gt;Café&lt;/b&gt;")
		readerSince := svc.Host(c.Nodes[1].Addr).Since

		killed := time.Now()
		c.Nodes[0].Kill()
		require.Error(t, svc.DB("Fast").PingContext(harness.Context(t)))
		harness.Eventually(t, "Fast trips", func() bool { return len(svc.Events(pool.EventTripped)) > 0 })
		web.awaitReady("Slow", http.StatusServiceUnavailable)
		web.awaitReady("Fast", http.StatusServiceUnavailable)
		web.awaitReady("Reports", http.StatusOK)
		log()
		assert.Contains(t, web.body("/ready/Fast"), c.Nodes[0].Addr.String())
		assert.Contains(t, web.body("/"), "<h1>2 of 3 aliases not ready. Host "+c.Nodes[0].Addr.String()+" of main has been down since ")
		leaves := web.leaves()
		assert.ElementsMatch(t, promised, slices.Collect(maps.Keys(leaves)), "add a new key here and to docs/operations.md")
		assert.Equal(t, []any{"down", "reader"}, leaves["pools.hosts.state"])
		assert.Equal(t, []any{true, false, false}, leaves["aliases.tripped"])
		assert.Equal(t, []any{"reader-or-writer"}, leaves["aliases.mode"])
		assert.Equal(t, []any{"strict-writer", "reader-or-writer", "strict-writer"}, leaves["aliases.mode_in_force"])
		assert.Equal(t, []any{1.0}, leaves["audit.backlog"])
		downSince := svc.Host(c.Nodes[0].Addr).Since
		assert.WithinRange(t, downSince, killed, time.Now())
		assert.Equal(t, readerSince, svc.Host(c.Nodes[1].Addr).Since)
		assert.Contains(t, web.body("/"), downSince.UTC().Format(time.TimeOnly)+" UTC (")

		require.NoError(t, c.Nodes[1].Promote(harness.Context(t)))
		web.awaitReady("Fast", http.StatusOK)
		harness.Eventually(t, "only the dead host is left to report", func() bool {
			body := web.body("/")
			return strings.Contains(body, "Every alias is ready") && !strings.Contains(body, "<li>")
		})
		assert.Equal(t, []any{"down", "writer"}, web.leaves()["pools.hosts.state"])
		assert.Contains(t, web.leaves()["events.kind"], "writer-changed")
		assert.Equal(t, downSince, svc.Host(c.Nodes[0].Addr).Since)
	})
}

func TestStatusNeedsNoDatabaseAndFollowsTheRegistry(t *testing.T) {
	harness.Engines(t, func(t *testing.T, s harness.Suite) {
		c := s.Start(t, testdb.Options{})
		p := alias.Pool{URL: c.URL()}
		p.Topology.Refresh, p.Topology.HighRefresh = time.Hour, time.Hour
		cfg := harness.Config(p)
		svc := s.Open(t, cfg)
		web := site{t, status.Handler(svc.Registry, nil)}
		web.awaitReady("Fast", http.StatusOK)

		assert.Contains(t, web.body("/"), "any role")

		require.NoError(t, c.Nodes[0].Freeze())
		for _, path := range []string{"/", "/status.json", "/ready/Fast"} {
			code, _ := web.get(path)
			assert.Equal(t, http.StatusOK, code, path)
		}
		assert.Zero(t, svc.Host(c.Nodes[0].Addr).Dials)
		require.NoError(t, c.Nodes[0].Thaw())

		cfg.Aliases = map[string]alias.Alias{"New": {Pool: "main"}}
		require.NoError(t, svc.Reload(cfg))
		web.awaitReady("New", http.StatusOK)
		web.awaitReady("Fast", http.StatusNotFound)

		require.NoError(t, svc.Close(harness.Context(t)))
		code, body := web.get("/ready/New")
		assert.Equal(t, http.StatusServiceUnavailable, code)
		assert.Contains(t, body, "the registry is closed")
		assert.Contains(t, web.body("/"), "1 of 1 alias not ready")
	})
}

func TestStatusShowsAWrongPasswordWithoutShowingIt(t *testing.T) {
	harness.Engines(t, func(t *testing.T, s harness.Suite) {
		c := s.Start(t, testdb.Options{})
		require.NoError(t, c.Nodes[0].SetPassword(harness.Context(t), "another"))
		svc := s.Open(t, harness.Config(alias.Pool{URL: c.URL()}))
		web := site{t, status.Handler(svc.Registry, nil)}
		svc.AwaitHost(c.Nodes[0].Addr, pool.HostRefusing)
		for _, path := range []string{"/", "/status.json", "/ready/Fast"} {
			assert.Contains(t, web.body(path), s.Pick("password authentication failed", "Access denied"), path)
		}
	})
}

func TestAStallAndItsHoldersInTheJSONAndTheMetrics(t *testing.T) {
	harness.Engines(t, func(t *testing.T, s harness.Suite) {
		c := s.Start(t, testdb.Options{})
		svc := s.Open(t, harness.Config(alias.Pool{URL: c.URL(), MaxConns: 1}))
		g, web := register(t, svc, nil), site{t, status.Handler(svc.Registry, nil)}
		assert.Contains(t, web.body("/status.json"), `"holders": []`)
		g.is(0, "standfast.host.stalled")

		ctx, giveUp := context.WithCancel(harness.Context(t))
		for range 2 {
			defer harness.Go(t, func() error { return svc.View("Slow").Sleep(ctx, 59) })() //nolint:errcheck // it is cancelled
		}
		defer giveUp()
		g.await(1, "standfast.host.stalled")
		g.is(1, "db.client.connection.pending_requests")
		leaves := web.leaves()
		assert.Equal(t, []any{"slow"}, leaves["pools.hosts.stall.cause"])
		assert.Equal(t, []any{"running"}, leaves["holders.state"])
		for _, key := range strings.Fields("pools.hosts.stall.since pools.hosts.stall.message holders.alias holders.pool holders.host holders.since holders.pid") {
			assert.Len(t, leaves[key], 1, key)
		}
		assert.NotContains(t, web.body("/status.json?statements=0"), "select ")
		assert.Contains(t, web.body("/status.json?statements=1"), `"statement": "select `)
		web.awaitReady("Slow", http.StatusOK)
	})
}
