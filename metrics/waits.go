package metrics

import (
	"context"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/standfast-db/standfast/pool"
)

const waitSpanName = "standfast.connection.wait"

// observeWait runs on the goroutine of a caller whose wait has just ended. The
// caller's context lets the SDK link the measurement to its trace.
func (c *collector) observeWait(ctx context.Context, w pool.Wait) {
	c.waitHistogram.Record(ctx, w.Duration.Seconds(), metric.WithAttributes(keyPool.String(w.Pool), keyAlias.String(w.Alias)))
	if parent := trace.SpanFromContext(ctx); parent.IsRecording() {
		traceWait(ctx, parent.TracerProvider(), w)
	}
}

// traceWait adds a span below the one in ctx. The wait is over, so the span is backdated.
func traceWait(ctx context.Context, provider trace.TracerProvider, w pool.Wait) {
	attrs := []attribute.KeyValue{keyPool.String(w.Pool), keyAlias.String(w.Alias)}
	if w.Host != "" {
		attrs = append(attrs, server(w.Host)...)
	}
	_, span := provider.Tracer(scope).Start(ctx, waitSpanName, trace.WithTimestamp(w.Start), trace.WithAttributes(attrs...))
	if w.TurnedAway {
		span.SetStatus(codes.Error, "the caller got no connection in time")
	}
	span.End(trace.WithTimestamp(w.Start.Add(w.Duration)))
}
