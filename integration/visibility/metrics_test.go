package visibility

import (
	"context"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	sdk "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	semconv "go.opentelemetry.io/otel/semconv/v1.45.0"
	"go.opentelemetry.io/otel/semconv/v1.45.0/dbconv"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/metrics"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/status"
)

var (
	onPool  = semconv.DBClientConnectionPoolName
	onAlias = attribute.Key("standfast.alias").String
	inState = attribute.Key("standfast.host.state").String
)

// gauges reads a registry through the real SDK.
type gauges struct {
	t      *testing.T
	reader *sdk.ManualReader
	metric.Registration
}

func register(t *testing.T, svc *harness.Service, trail *audit.Trail) gauges {
	reader := sdk.NewManualReader()
	provider := sdk.NewMeterProvider(sdk.WithReader(reader))
	t.Cleanup(func() { assert.NoError(t, provider.Shutdown(context.Background())) })
	registration, err := metrics.Register(provider, svc.Registry, trail)
	require.NoError(t, err)
	return gauges{t, reader, registration}
}

func (g gauges) collect() map[string]metricdata.Metrics {
	var data metricdata.ResourceMetrics
	require.NoError(g.t, g.reader.Collect(g.t.Context(), &data))
	all := map[string]metricdata.Metrics{}
	for _, scope := range data.ScopeMetrics {
		for _, m := range scope.Metrics {
			all[m.Name] = m
		}
	}
	return all
}

func matching[N int64 | float64](points []metricdata.DataPoint[N], where []attribute.KeyValue) (values []float64) {
	for _, p := range points {
		matches := true
		for _, want := range where {
			got, _ := p.Attributes.Value(want.Key)
			matches = matches && got == want.Value
		}
		if matches {
			values = append(values, float64(p.Value))
		}
	}
	return values
}

func (g gauges) values(name string, where ...attribute.KeyValue) []float64 {
	switch data := g.collect()[name].Data.(type) {
	case metricdata.Sum[int64]:
		return matching(data.DataPoints, where)
	case metricdata.Sum[float64]:
		return matching(data.DataPoints, where)
	case metricdata.Gauge[int64]:
		return matching(data.DataPoints, where)
	case metricdata.Gauge[float64]:
		return matching(data.DataPoints, where)
	}
	return nil
}

func (g gauges) value(name string, where ...attribute.KeyValue) float64 {
	g.t.Helper()
	values := g.values(name, where...)
	require.Len(g.t, values, 1, "series of %s %v", name, where)
	return values[0]
}

func (g gauges) is(want float64, name string, where ...attribute.KeyValue) {
	g.t.Helper()
	assert.Equal(g.t, want, g.value(name, where...), "%s %v", name, where)
}

func (g gauges) await(want float64, name string, where ...attribute.KeyValue) {
	g.t.Helper()
	harness.Eventually(g.t, name+" has its value", func() bool { return g.value(name, where...) == want })
}

func TestMetricsOfABusyPool(t *testing.T) {
	harness.Engines(t, func(t *testing.T, s harness.Suite) {
		c, ctx := s.Start(t, testdb.Options{}), harness.Context(t)
		svc := s.Open(t, harness.Config(alias.Pool{URL: c.URL(), MinConns: 1, MaxConns: 2, AcquireTimeout: harness.Patience}))
		g, db := register(t, svc, nil), svc.DB("Slow")
		host := []attribute.KeyValue{onPool("main"), semconv.ServerAddress(c.Nodes[0].Addr.Host), semconv.ServerPort(c.Nodes[0].Addr.Port)}
		first, err := db.BeginTx(ctx, nil)
		require.NoError(t, err)
		second, err := db.BeginTx(ctx, nil)
		require.NoError(t, err)

		require.ErrorIs(t, db.PingContext(harness.Within(t, time.Second)), pool.ErrBusy)
		waiter := harness.Go(t, func() error { return db.PingContext(ctx) })
		g.await(1, "db.client.connection.pending_requests", onPool("main"))
		g.is(2, "db.client.connection.count", append(host, semconv.DBClientConnectionStateUsed)...)
		g.is(0, "db.client.connection.count", append(host, semconv.DBClientConnectionStateIdle)...)
		g.is(2, "db.client.connection.limit", host...)
		g.is(1, "db.client.connection.idle.min", host...)
		g.is(1, "db.client.connection.timeouts", onPool("main"), onAlias("Slow"))
		g.is(0, "db.client.connection.timeouts", onPool("main"), onAlias("Fast"))
		g.is(2, "standfast.alias.connections", onAlias("Slow"))
		g.is(2, "standfast.host.dials", host...)
		g.is(0, "standfast.host.dial_errors", host...)

		require.NoError(t, first.Rollback())
		require.NoError(t, second.Rollback())
		require.NoError(t, waiter())
		g.is(2, "db.client.connection.count", semconv.DBClientConnectionStateIdle)
		g.is(3, "standfast.alias.acquired", onAlias("Slow"))
		g.is(float64(svc.Alias("Slow").Waits), "standfast.alias.waits", onAlias("Slow"))
		g.is(svc.Alias("Slow").WaitTime.Seconds(), "standfast.alias.wait_time", onAlias("Slow"))
		assert.Empty(t, g.values("standfast.audit.backlog"), "there is no trail")

		for _, want := range []interface {
			Name() string
			Unit() string
		}{
			dbconv.ClientConnectionCount{}, dbconv.ClientConnectionLimit{}, dbconv.ClientConnectionIdleMin{},
			dbconv.ClientConnectionPendingRequests{}, dbconv.ClientConnectionTimeouts{},
		} {
			got := g.collect()[want.Name()]
			assert.Equal(t, want.Unit(), got.Unit, want.Name())
			assert.Equal(t, strings.HasSuffix(want.Name(), "timeouts"), got.Data.(metricdata.Sum[int64]).IsMonotonic, want.Name())
		}
	})
}

func TestMetricsThroughAFailover(t *testing.T) {
	harness.Engines(t, func(t *testing.T, s harness.Suite) {
		c, ctx := s.Start(t, testdb.Options{Nodes: 2}), harness.Context(t)
		svc := s.Open(t, harness.Config(alias.Pool{URL: c.URL()}))
		trail, log := openTrail(t, svc)
		g := register(t, svc, trail)
		old, next := semconv.ServerPort(c.Nodes[0].Addr.Port), semconv.ServerPort(c.Nodes[1].Addr.Port)
		log()
		require.NoError(t, c.WaitReplicated(ctx))
		g.is(1, "standfast.host.state", old, inState("writer"))
		g.is(1, "standfast.alias.ready", onAlias("Fast"))

		c.Nodes[0].Kill()
		require.Error(t, svc.DB("Fast").PingContext(ctx))
		g.await(1, "standfast.alias.tripped", onAlias("Fast"))
		g.await(0, "standfast.alias.ready", onAlias("Slow"))
		waiter := harness.Go(t, func() error { return svc.DB("Slow").PingContext(ctx) })
		g.await(1, "db.client.connection.pending_requests", onPool("main"))
		rejected := g.value("standfast.alias.rejected", onAlias("Fast"))
		require.ErrorIs(t, svc.DB("Fast").PingContext(ctx), failfast.ErrTripped)
		assert.Greater(t, g.value("standfast.alias.rejected", onAlias("Fast")), rejected)
		log()
		log()
		g.is(0, "standfast.alias.tripped", onAlias("Slow"))
		g.is(0, "standfast.host.state", old, inState("writer"))
		g.is(1, "standfast.host.state", old, inState("down"))
		g.is(1, "standfast.audit.written")
		g.is(2, "standfast.audit.spooled")
		g.is(0, "standfast.audit.failed")
		g.is(2, "standfast.audit.backlog")
		g.is(0, "standfast.audit.replayed")

		require.NoError(t, c.Nodes[1].Promote(ctx))
		require.NoError(t, waiter())
		g.await(0, "standfast.audit.backlog")
		g.await(2, "standfast.audit.replayed")
		g.is(0, "standfast.alias.tripped", onAlias("Fast"))
		g.is(1, "standfast.host.state", next, inState("writer"))
		g.is(1, "standfast.pool.failovers", onPool("main"))
		g.is(0, "standfast.pool.efm_aborts", onPool("main"))

		require.NoError(t, svc.Restart("Slow"))
		g.is(1, "standfast.pool.failovers", onPool("main"))

		manual, err := os.ReadFile("../../docs/operations.md")
		require.NoError(t, err)
		for name := range g.collect() {
			assert.True(t, strings.Contains(string(manual), "`"+name+"`"), "docs/operations.md lacks %s", name)
		}
	})
}

func TestMetricsOfAnEFMAbort(t *testing.T) {
	harness.Engines(t, func(t *testing.T, s harness.Suite) {
		c, ctx := s.Start(t, testdb.Options{}), harness.Context(t)
		p := alias.Pool{URL: c.URL(), ConnectTimeout: harness.Patience}
		p.EFM.DetectionTime, p.EFM.Interval, p.EFM.Count = time.Second, time.Second, 2
		svc := s.Open(t, harness.Config(p))
		g := register(t, svc, nil)
		tx, err := svc.DB("Fast").BeginTx(ctx, nil)
		require.NoError(t, err)
		require.NoError(t, c.Nodes[0].Freeze())
		require.Error(t, tx.Commit())
		g.is(1, "standfast.pool.efm_aborts", onPool("main"))
		g.is(1, "standfast.alias.lost", onAlias("Fast"))
	})
}

func TestMetricsFollowReloadsUntilUnregistered(t *testing.T) {
	harness.Engines(t, func(t *testing.T, s harness.Suite) {
		c := s.Start(t, testdb.Options{})
		svc := s.Open(t, harness.Config(alias.Pool{URL: c.URL()}))
		g := register(t, svc, nil)
		require.NoError(t, svc.DB("Slow").PingContext(harness.Context(t)))
		g.is(10, "db.client.connection.limit", onPool("main"))

		require.NoError(t, svc.Reload(alias.Config{
			Pools:   map[string]alias.Pool{"other": {URL: c.URL(), MaxConns: 3}},
			Aliases: map[string]alias.Alias{"Slow": {Pool: "other"}, "New": {Pool: "other"}},
		}))
		g.is(3, "db.client.connection.limit", onPool("other"))
		g.is(1, "standfast.alias.acquired", onAlias("Slow"))
		g.await(1, "standfast.alias.ready", onAlias("New"))
		for name := range g.collect() {
			assert.Empty(t, g.values(name, onPool("main")), name)
			assert.Empty(t, g.values(name, onAlias("Fast")), name)
		}

		require.NoError(t, svc.Close(harness.Context(t)))
		g.is(0, "standfast.alias.ready", onAlias("New"))
		require.NoError(t, g.Unregister())
		left := g.collect()
		delete(left, waitTime.Name()) // the SDK keeps what a histogram has recorded
		assert.Empty(t, left)
	})
}

func TestEachAddressOfANameIsShownBesideIt(t *testing.T) {
	s := harness.Suite{Engine: dsn.Postgres}
	c := s.Start(t, testdb.Options{Nodes: 2})
	name := harness.NewHost(t, c.Nodes[0].Addr, c.Nodes[1].Addr)
	svc := s.Open(t, harness.Config(alias.Pool{URL: c.URLFor(name.Addr)}))
	require.NoError(t, svc.DB("Slow").PingContext(harness.Context(t)))
	g := register(t, svc, nil)
	at := func(i int, more ...attribute.KeyValue) []attribute.KeyValue {
		return append(more, semconv.ServerAddress(name.Addr.Host), semconv.NetworkPeerAddress(name.IP(i)))
	}
	g.await(1, "standfast.host.state", at(0, inState("writer"))...)
	g.await(1, "standfast.host.state", at(1, inState("reader"))...)
	for range 2 { // each address has a total of its own
		g.is(1, "standfast.host.dials", at(0)...)
		g.is(0, "standfast.host.dials", at(1)...)
	}

	page := httptest.NewRecorder()
	status.Handler(svc.Registry, nil).ServeHTTP(page, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/", nil))
	assert.Contains(t, page.Body.String(), name.Addr.String()+"<small>"+name.IP(1)+"</small>")
}

func TestReplaysAreCountedByTheirReason(t *testing.T) {
	s := harness.Suite{Engine: dsn.Postgres}
	c := s.Start(t, testdb.Options{})
	proxy := harness.Proxy(t, c.Nodes[0])
	svc := s.Open(t, alias.Config{
		Pools:   map[string]alias.Pool{"main": {URL: c.URLFor(proxy.Addr)}},
		Aliases: map[string]alias.Alias{"Orders": {Pool: "main", TransactionReplay: true}},
	})
	g, ctx := register(t, svc, nil), harness.Context(t)
	for _, query := range []string{"select 1", "select pg_backend_pid()", "select txid_current()"} {
		tx, err := svc.View("Orders").Begin(ctx)
		require.NoError(t, err)
		_, err = tx.Int(ctx, query)
		require.NoError(t, err)
		proxy.CutAll()
		assert.Equal(t, query == "select 1", tx.Commit() == nil)
	}
	because := attribute.Key("standfast.reason").String
	g.is(1, "standfast.alias.replayed", onAlias("Orders"))
	g.is(2, "standfast.alias.not_replayed", onAlias("Orders"), because("differs"))
	g.is(0, "standfast.alias.not_replayed", onAlias("Orders"), because("key"))
}
