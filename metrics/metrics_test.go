package metrics

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric/noop"
)

func TestRegisterNamesWhatIsMissing(t *testing.T) {
	_, err := Register(nil, nil, nil)
	assert.EqualError(t, err, "metrics: the meter provider is nil")
	_, err = Register(noop.NewMeterProvider(), nil, nil)
	assert.EqualError(t, err, "metrics: the registry is nil")
}

func TestServer(t *testing.T) {
	for addr, want := range map[string][]attribute.KeyValue{
		"db1:5432":          {keyAddress.String("db1"), keyPort.Int(5432)},
		"[::1]:3306":        {keyAddress.String("::1"), keyPort.Int(3306)},
		"/run/mysql.sock:0": {keyAddress.String("/run/mysql.sock")},
		"/run/[a]:0":        {keyAddress.String("/run/[a]:0")},
	} {
		assert.Equal(t, want, server(addr), addr)
	}
}

func TestTotals(t *testing.T) {
	var totals totals
	s := source{counter: "timeouts", owner: "Orders"}
	for _, step := range []struct {
		what, pool    string
		reading, want int64
	}{
		{"the first reading counts whole", "a", 5, 5},
		{"growth", "a", 7, 7},
		{"a counter that starts again", "a", 1, 8},
		{"no change", "a", 1, 8},
		{"another pool gets only what is new", "b", 4, 3},
	} {
		totals.beginCollection()
		assert.Equal(t, step.want, totals.add(s, step.pool, step.reading), step.what)
	}
	totals.beginCollection()
	totals.beginCollection()
	assert.Empty(t, totals.previous, "a source that is gone is forgotten")
}
