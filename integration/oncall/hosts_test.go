package oncall

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	sdk "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/metrics"
	"github.com/standfast-db/standfast/pool"
)

func TestTrippedAndThenTwoWriters(t *testing.T) {
	onEngines(t, testdb.Options{Nodes: 2}, func(t *testing.T, r *rig) {
		r.open(alias.Pool{})
		ctx, standby := h.Context(t), r.cluster.Nodes[1]
		r.setAlias("Orders", alias.Alias{FailFast: true})
		r.AwaitHost(standby.Addr, pool.HostReader)

		r.primary.Kill()
		patient := h.Go(t, func() error { return r.View("Reports").Ping(t.Context()) })
		tone, _ := r.awaitLine("has been down", "2 of 2 aliases not ready", r.primary.Addr.String(), "connection refused")
		assert.Equal(t, "bad", tone)
		require.ErrorIs(t, r.View("Orders").Ping(ctx), failfast.ErrTripped)
		h.Eventually(t, "the wait with no deadline is warned of", func() bool { return len(r.warnings("no deadline")) == 1 })
		require.NoError(t, standby.Promote(ctx))
		assert.NoError(t, patient())
		r.awaitLine("has been down", "Every alias is ready")

		require.NoError(t, r.primary.Start(ctx))
		r.awaitLine("has been barred", r.primary.Addr.String(), "write")
		r.only(pool.EventTwoWriters)
		require.NoError(t, r.primary.Follow(ctx, standby))
		r.awaitGreen()
		assert.Len(t, r.warnings("no deadline"), 1)
	})
}

func TestEveryHostIsReadOnly(t *testing.T) {
	onEngines(t, testdb.Options{Nodes: 2}, func(t *testing.T, r *rig) {
		r.open(alias.Pool{ConnectTimeout: time.Second})
		r.setAlias("Orders", alias.Alias{FailFast: true})
		require.NoError(t, r.primary.SetReadOnly(h.Context(t), true))
		require.NoError(t, r.primary.KillConnections(h.Context(t)))
		require.Error(t, r.View("Orders").Insert(h.Context(t), 1))
		r.awaitLine("has been failing fast", "is read-only")
		require.NoError(t, r.primary.SetReadOnly(h.Context(t), false))
		r.awaitGreen()
	})
}

// lagSamples returns those of the released metric standfast.host.lag.
func (r *rig) lagSamples() []metricdata.DataPoint[float64] {
	reader := sdk.NewManualReader()
	provider := sdk.NewMeterProvider(sdk.WithReader(reader))
	defer func() { assert.NoError(r.t, provider.Shutdown(context.Background())) }()
	_, err := metrics.Register(provider, r.Registry, nil)
	require.NoError(r.t, err)
	var data metricdata.ResourceMetrics
	require.NoError(r.t, reader.Collect(r.t.Context(), &data))
	for _, m := range data.ScopeMetrics[0].Metrics {
		if m.Name == "standfast.host.lag" {
			assert.Equal(r.t, "s", m.Unit)
			return m.Data.(metricdata.Gauge[float64]).DataPoints
		}
	}
	return nil
}

func TestStaleReads(t *testing.T) {
	onEngines(t, testdb.Options{Nodes: 2}, func(t *testing.T, r *rig) {
		ctx, reader := h.Context(t), r.cluster.Nodes[1]
		if r.Engine == dsn.MySQL {
			r.admin(h.GrantReplicaStatus())
			require.NoError(t, r.cluster.WaitReplicated(ctx))
		}
		r.open(alias.Pool{})
		r.setAlias("Reports", alias.Alias{Mode: failover.ReaderOrWriter})
		r.AwaitHost(reader.Addr, pool.HostReader)
		count := func() int64 {
			n, err := r.View("Reports").Int(ctx, "select count(*) from items")
			require.NoError(t, err)
			return n
		}
		require.NoError(t, reader.PauseReplication(ctx))
		require.NoError(t, r.View("Orders").Insert(ctx, 1))
		assert.Zero(t, count())
		assert.NotRegexp(t, `data-label="Lag">\d`, r.page(""))
		assert.Empty(t, r.lagSamples(), "the lag is not measured")

		inRunbook(t, "Set `failover.max_lag`, and reload")
		r.cfg.Pools["main"] = alias.Pool{URL: r.cluster.URL(), Failover: failover.Config{MaxLag: 2 * time.Second}}
		require.NoError(t, r.Reload(r.cfg))
		r.awaitLine("has been kept out", reader.Addr.String())
		h.Eventually(t, "the writer serves", func() bool { return count() == 1 })
		require.NoError(t, reader.ResumeReplication(ctx))
		r.awaitGreen()
		require.Len(t, r.warnings("max_lag keeps a reader out"), 1)

		require.NoError(t, reader.PauseReplication(ctx))
		require.NoError(t, r.View("Orders").Insert(ctx, 2))
		r.awaitLine("has been kept out", "behind, and max_lag is 2s")
		samples := r.lagSamples()
		require.Len(t, samples, 1, "the reader's alone")
		assert.Greater(t, samples[0].Value, 2.0)
		assert.Subset(t, samples[0].Attributes.ToSlice(), []attribute.KeyValue{
			attribute.String("db.client.connection.pool.name", "main"),
			attribute.String("server.address", reader.Addr.Host), attribute.Int("server.port", reader.Addr.Port),
		})

		reader.Kill()
		r.AwaitHost(reader.Addr, pool.HostDown)
		assert.Empty(t, r.lagSamples(), "nor is that of a dead reader")
	})
}
