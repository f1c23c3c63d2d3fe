package visibility

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"
	semconv "go.opentelemetry.io/otel/semconv/v1.45.0"
	"go.opentelemetry.io/otel/semconv/v1.45.0/dbconv"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

var waitTime dbconv.ClientConnectionWaitTime

// waitRig is a pool with one open connection, and a request that is being traced.
// Its alias Capped may hold one connection.
type waitRig struct {
	*harness.Service
	gauges  gauges
	node    *testdb.Node
	spans   *tracetest.SpanRecorder
	request context.Context
	parent  sdktrace.ReadWriteSpan
}

func newWaitRig(t *testing.T, s harness.Suite) waitRig {
	c := s.Start(t, testdb.Options{})
	cfg := harness.Config(alias.Pool{URL: c.URL(), MaxConns: 1, AcquireTimeout: harness.Patience})
	cfg.Aliases["Capped"] = alias.Alias{Pool: "main", MaxConns: 1}
	r := waitRig{Service: s.Open(t, cfg), node: c.Nodes[0], spans: tracetest.NewSpanRecorder()}
	// The first call waits for the connect, so it comes before the metrics.
	require.NoError(t, r.View("Slow").Ping(harness.Context(t)))
	r.gauges = register(t, r.Service, nil)

	provider := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(r.spans))
	t.Cleanup(func() { assert.NoError(t, provider.Shutdown(context.Background())) })
	request, parent := provider.Tracer("test").Start(harness.Context(t), "request")
	r.request, r.parent = request, parent.(sdktrace.ReadWriteSpan)
	return r
}

// queue takes the only connection through an alias, and has a second caller wait
// behind it. The result hands the connection on, and waits for that caller.
func (r waitRig) queue(ctx context.Context, t *testing.T, name string) (handOn func()) {
	view := r.View(name)
	held, err := view.Pin(harness.Context(t))
	require.NoError(t, err)
	waiter := harness.Go(t, func() error { return view.Ping(ctx) })
	harness.Eventually(t, "the caller waits", func() bool { return r.Alias(name).Waiting == 1 })
	return func() {
		held.Release()
		require.NoError(t, waiter())
	}
}

func (r waitRig) histogram() []metricdata.HistogramDataPoint[float64] {
	data, _ := r.gauges.collect()[waitTime.Name()].Data.(metricdata.Histogram[float64])
	return data.DataPoints
}

func TestAWaitIsMeasuredAndTraced(t *testing.T) {
	harness.Views(t, func(t *testing.T, s harness.Suite) {
		r := newWaitRig(t, s)
		require.NoError(t, r.View("Slow").Ping(r.request))
		require.Empty(t, r.histogram(), "the call did not wait")
		require.Empty(t, r.spans.Ended(), "the call did not wait")

		before, waitedBefore := time.Now(), r.Alias("Slow").WaitTime
		handOn := r.queue(r.request, t, "Slow")
		during := time.Now()
		handOn()
		waited := r.Alias("Slow").WaitTime - waitedBefore

		require.Len(t, r.spans.Ended(), 1)
		span := r.spans.Ended()[0]
		assert.Equal(t, "standfast.connection.wait", span.Name())
		assert.Equal(t, r.parent.SpanContext(), span.Parent())
		assert.WithinRange(t, span.StartTime(), before, during)
		assert.Equal(t, waited, span.EndTime().Sub(span.StartTime()))
		assert.Equal(t, codes.Unset, span.Status().Code)
		assert.ElementsMatch(t, []attribute.KeyValue{
			onPool("main"), onAlias("Slow"), semconv.ServerAddress(r.node.Addr.Host), semconv.ServerPort(r.node.Addr.Port),
		}, span.Attributes())

		require.Len(t, r.histogram(), 1)
		point, traceID := r.histogram()[0], r.parent.SpanContext().TraceID()
		assert.Equal(t, waitTime.Unit(), r.gauges.collect()[waitTime.Name()].Unit)
		assert.Equal(t, attribute.NewSet(onPool("main"), onAlias("Slow")), point.Attributes)
		assert.EqualValues(t, 1, point.Count)
		assert.Equal(t, waited.Seconds(), point.Sum)
		assert.Equal(t, []float64{0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 5, 10}, point.Bounds)
		require.Len(t, point.Exemplars, 1, "the SDK got the caller's context")
		assert.Equal(t, traceID[:], point.Exemplars[0].TraceID)
	})
}

func TestAWaitAtAnAliasCapNamesNoHost(t *testing.T) {
	harness.Engines(t, func(t *testing.T, s harness.Suite) {
		r := newWaitRig(t, s)
		r.queue(r.request, t, "Capped")()
		require.NotEmpty(t, r.spans.Ended())
		assert.ElementsMatch(t, []attribute.KeyValue{onPool("main"), onAlias("Capped")}, r.spans.Ended()[0].Attributes())
	})
}

func TestAWaitThatTimesOutIsAnError(t *testing.T) {
	harness.Views(t, func(t *testing.T, s harness.Suite) {
		r := newWaitRig(t, s)
		held, err := r.View("Fast").Pin(harness.Context(t))
		require.NoError(t, err)
		defer held.Release()
		// On a slow machine a deadline can pass before its caller reaches the queue.
		harness.Eventually(t, "a caller times out in the queue", func() bool {
			ctx, cancel := context.WithTimeout(r.request, 20*time.Millisecond)
			defer cancel()
			return errors.Is(r.View("Slow").Ping(ctx), pool.ErrBusy)
		})
		require.Len(t, r.spans.Ended(), 1)
		assert.Equal(t, codes.Error, r.spans.Ended()[0].Status().Code)
		require.Len(t, r.histogram(), 1)
		assert.EqualValues(t, 1, r.histogram()[0].Count)
	})
}

func TestWaitsAreTracedOnlyBelowARecordingSpan(t *testing.T) {
	harness.Engines(t, func(t *testing.T, s harness.Suite) {
		r := newWaitRig(t, s)
		r.parent.End()
		r.queue(r.request, t, "Slow")()
		r.queue(harness.Context(t), t, "Slow")()
		assert.Len(t, r.spans.Started(), 1, "the request's own span")
		require.Len(t, r.histogram(), 1)
		assert.EqualValues(t, 2, r.histogram()[0].Count)
	})
}

func TestUnregisterStopsTheReportsOfWaits(t *testing.T) {
	harness.Engines(t, func(t *testing.T, s harness.Suite) {
		r := newWaitRig(t, s)
		require.NoError(t, r.gauges.Unregister())
		r.queue(r.request, t, "Slow")()
		assert.Empty(t, r.histogram())
		assert.Empty(t, r.spans.Ended())
	})
}
