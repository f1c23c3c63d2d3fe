package compat

import (
	"context"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	sdk "go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/metric/metricdata"

	"github.com/standfast-db/standfast/metrics"
)

// The attributes of serviceInOutage's series. Quotes mark a string.
var (
	onAlias = []string{`standfast.alias="Orders"`}
	onPool  = []string{`db.client.connection.pool.name="main"`}
	onHost  = append([]string{`server.address="127.0.0.1"`, `server.port=5432`}, onPool...)
)

var releasedMetrics = []struct {
	name, kind, unit string
	attributes       []string
}{
	{"db.client.connection.count", "int64 up-down counter", "{connection}", append([]string{
		`db.client.connection.state="idle"`, `db.client.connection.state="used"`,
	}, onHost...)},
	{"db.client.connection.limit", "int64 up-down counter", "{connection}", onHost},
	{"db.client.connection.idle.min", "int64 up-down counter", "{connection}", onHost},
	{"db.client.connection.pending_requests", "int64 up-down counter", "{request}", onPool},
	{"db.client.connection.timeouts", "int64 counter", "{timeout}", append(onAlias, onPool...)},

	{"standfast.alias.ready", "int64 gauge", "", onAlias},
	{"standfast.alias.tripped", "int64 gauge", "", onAlias},
	{"standfast.alias.connections", "int64 up-down counter", "{connection}", onAlias},
	{"standfast.alias.acquired", "int64 counter", "{connection}", onAlias},
	{"standfast.alias.waits", "int64 counter", "{wait}", onAlias},
	{"standfast.alias.wait_time", "float64 counter", "s", onAlias},
	{"standfast.alias.rejected", "int64 counter", "{call}", onAlias},
	{"standfast.alias.lost", "int64 counter", "{call}", onAlias},
	{"standfast.alias.overloaded", "int64 gauge", "", onAlias},
	{"standfast.alias.abandoned", "int64 counter", "{call}", onAlias},
	{"standfast.alias.repeated", "int64 counter", "{call}", onAlias},
	{"standfast.alias.settled", "int64 counter", "{commit}", onAlias},
	{"standfast.alias.unsettled", "int64 counter", "{commit}", onAlias},
	{"standfast.alias.reads_waited", "int64 counter", "{call}", onAlias},
	{"standfast.alias.reads_on_writer", "int64 counter", "{call}", onAlias},

	{"standfast.pool.failovers", "int64 counter", "{failover}", onPool},
	{"standfast.pool.efm_aborts", "int64 counter", "{abort}", onPool},
	{"standfast.events.dropped", "int64 counter", "{event}", nil},

	{"standfast.host.state", "int64 gauge", "", append([]string{
		`standfast.host.state="unknown"`, `standfast.host.state="writer"`, `standfast.host.state="reader"`,
		`standfast.host.state="down"`, `standfast.host.state="refusing"`, `standfast.host.state="barred"`,
		`standfast.host.state="duplicate"`,
	}, onHost...)},
	{"standfast.host.dials", "int64 counter", "{connect}", onHost},
	{"standfast.host.dial_errors", "int64 counter", "{connect}", onHost},
	{"standfast.host.overloaded", "int64 gauge", "", onHost},

	{"standfast.audit.written", "int64 counter", "{entry}", nil},
	{"standfast.audit.spooled", "int64 counter", "{entry}", nil},
	{"standfast.audit.replayed", "int64 counter", "{entry}", nil},
	{"standfast.audit.resent", "int64 counter", "{entry}", nil},
	{"standfast.audit.set_aside", "int64 counter", "{entry}", nil},
	{"standfast.audit.failed", "int64 counter", "{entry}", nil},
	{"standfast.audit.backlog", "int64 gauge", "{entry}", nil},
	{"standfast.audit.rejected", "int64 gauge", "{entry}", nil},
	{"standfast.audit.damaged", "int64 gauge", "{entry}", nil},
	{"standfast.audit.folder_writable", "int64 gauge", "", nil},
}

// A wait for a connection needs a database, so package withserver has its histogram. The lag
// needs a reader, and package oncall has it.
func TestMetrics(t *testing.T) {
	reg, trail := serviceInOutage(t)
	reader := sdk.NewManualReader()
	provider := sdk.NewMeterProvider(sdk.WithReader(reader))
	t.Cleanup(func() { assert.NoError(t, provider.Shutdown(context.Background())) })
	_, err := metrics.Register(provider, reg, trail)
	require.NoError(t, err)

	var data metricdata.ResourceMetrics
	require.NoError(t, reader.Collect(t.Context(), &data))
	reported := map[string]metricdata.Metrics{}
	for _, scope := range data.ScopeMetrics {
		if scope.Scope.Name == "github.com/standfast-db/standfast/metrics" {
			for _, m := range scope.Metrics {
				reported[m.Name] = m
			}
		}
	}
	require.NotEmpty(t, reported, "nothing is reported under the released scope name")

	for _, want := range releasedMetrics {
		t.Run(want.name, func(t *testing.T) {
			got, ok := reported[want.name]
			require.True(t, ok, "the metric is gone")
			kind, attributes := describe(got.Data)
			assert.Equal(t, want.kind, kind)
			assert.Equal(t, want.unit, got.Unit)
			assert.Subset(t, attributes, want.attributes)
		})
	}
}

// describe returns a metric's kind, and the attributes of all its series.
func describe(data metricdata.Aggregation) (kind string, attributes []string) {
	sum := map[bool]string{true: "counter", false: "up-down counter"}
	switch data := data.(type) {
	case metricdata.Sum[int64]:
		return "int64 " + sum[data.IsMonotonic], attributesOf(data.DataPoints)
	case metricdata.Sum[float64]:
		return "float64 " + sum[data.IsMonotonic], attributesOf(data.DataPoints)
	case metricdata.Gauge[int64]:
		return "int64 gauge", attributesOf(data.DataPoints)
	case metricdata.Gauge[float64]:
		return "float64 gauge", attributesOf(data.DataPoints)
	}
	return fmt.Sprintf("%T", data), nil
}

func attributesOf[N int64 | float64](points []metricdata.DataPoint[N]) (all []string) {
	for _, point := range points {
		for _, a := range point.Attributes.ToSlice() {
			all = append(all, fmt.Sprintf("%s=%#v", a.Key, a.Value.AsInterface()))
		}
	}
	return all
}
