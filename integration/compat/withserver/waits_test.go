package withserver

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	sdk "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/metrics"
	"github.com/standfast-db/standfast/pool"
)

func (s server) testHistogramAndSpanOfAWait(t *testing.T) {
	svc := s.Open(t, alias.Config{
		Pools:   map[string]alias.Pool{"main": {URL: s.URL(), MaxConns: 1}},
		Aliases: map[string]alias.Alias{"Holder": {Pool: "main"}, "Orders": {Pool: "main", MaxWait: time.Millisecond}},
	})
	held, err := svc.DB("Holder").Conn(harness.Context(t))
	require.NoError(t, err)
	defer held.Close()
	require.NoError(t, held.PingContext(harness.Context(t)))

	reader, spans := sdk.NewManualReader(), tracetest.NewSpanRecorder()
	provider := sdk.NewMeterProvider(sdk.WithReader(reader))
	t.Cleanup(func() { assert.NoError(t, provider.Shutdown(context.Background())) })
	_, err = metrics.Register(provider, svc.Registry, nil)
	require.NoError(t, err)
	ctx, _ := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(spans)).Tracer("test").Start(harness.Context(t), "request")
	require.ErrorIs(t, svc.DB("Orders").PingContext(ctx), pool.ErrBusy)

	onAlias := []attribute.KeyValue{
		attribute.String("db.client.connection.pool.name", "main"), attribute.String("standfast.alias", "Orders"),
	}
	waits := collect(t, reader)["db.client.connection.wait_time"]
	histogram, ok := waits.Data.(metricdata.Histogram[float64])
	require.True(t, ok, "the histogram is gone")
	require.Len(t, histogram.DataPoints, 1)
	assert.Equal(t, "s", waits.Unit)
	assert.Subset(t, histogram.DataPoints[0].Attributes.ToSlice(), onAlias)
	assert.Subset(t, histogram.DataPoints[0].Bounds, []float64{0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 5, 10})

	require.NotEmpty(t, spans.Ended())
	span, addr := spans.Ended()[0], s.Nodes[0].Addr
	assert.Equal(t, "standfast.connection.wait", span.Name())
	assert.Equal(t, codes.Error, span.Status().Code)
	assert.Subset(t, span.Attributes(), append(onAlias, attribute.String("server.address", addr.Host), attribute.Int("server.port", addr.Port)))
}

// collect returns the metrics by name.
func collect(t *testing.T, reader sdk.Reader) map[string]metricdata.Metrics {
	var data metricdata.ResourceMetrics
	require.NoError(t, reader.Collect(t.Context(), &data))
	reported := map[string]metricdata.Metrics{}
	for _, scope := range data.ScopeMetrics {
		for _, m := range scope.Metrics {
			reported[m.Name] = m
		}
	}
	return reported
}
