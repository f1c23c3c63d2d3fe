package metrics_test

import (
	"context"
	"fmt"
	"log/slog"
	"os"

	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/metric/noop"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/metrics"
	"github.com/standfast-db/standfast/pool"
)

// The database is down here: its socket is in an empty folder.
func ExampleRegister() {
	dir, err := os.MkdirTemp("", "metrics")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	reg, err := pool.Open(alias.Config{
		Pools:   map[string]alias.Pool{"main": {URL: "user=app dbname=shop host=" + dir, MaxConns: 20}},
		Aliases: map[string]alias.Alias{"Orders": {Pool: "main", FailFast: true}},
	}, pool.WithLogger(slog.New(slog.DiscardHandler)))
	if err != nil {
		panic(err)
	}
	ctx := context.Background()
	defer reg.Close(ctx)

	provider := &printer{} // in a service: the SDK's, or otel.GetMeterProvider()
	registration, err := metrics.Register(provider, reg, nil)
	if err != nil {
		panic(err)
	}
	defer func() { _ = registration.Unregister() }()

	fmt.Println("up:", reg.Test(ctx, "Orders") == nil)
	provider.print(ctx, "standfast.alias.tripped")
	provider.print(ctx, "db.client.connection.limit")
	// Output:
	// up: false
	// standfast.alias.tripped 1
	// db.client.connection.limit 20
}

// printer stands in for the OpenTelemetry SDK, which this module does not require.
type printer struct {
	noop.MeterProvider
	meter meter
}

func (p *printer) Meter(string, ...metric.MeterOption) metric.Meter { return &p.meter }

func (p *printer) print(ctx context.Context, name string) {
	if err := p.meter.collect(ctx, observer{name: name}); err != nil {
		panic(err)
	}
}

type meter struct {
	noop.Meter
	collect metric.Callback
}

func (m *meter) RegisterCallback(collect metric.Callback, _ ...metric.Observable) (metric.Registration, error) {
	m.collect = collect
	return noop.Registration{}, nil
}

func (*meter) Int64ObservableGauge(name string, _ ...metric.Int64ObservableGaugeOption) (metric.Int64ObservableGauge, error) {
	return struct {
		noop.Int64ObservableGauge
		label
	}{label: label(name)}, nil
}

func (*meter) Int64ObservableUpDownCounter(name string, _ ...metric.Int64ObservableUpDownCounterOption) (metric.Int64ObservableUpDownCounter, error) {
	return struct {
		noop.Int64ObservableUpDownCounter
		label
	}{label: label(name)}, nil
}

type label string

func (l label) String() string { return string(l) }

type observer struct {
	noop.Observer
	name string
}

func (o observer) ObserveInt64(instrument metric.Int64Observable, value int64, _ ...metric.ObserveOption) {
	if named, ok := instrument.(fmt.Stringer); ok && named.String() == o.name {
		fmt.Println(o.name, value)
	}
}
