package metrics

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"go.opentelemetry.io/otel/metric"

	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/pool"
)

const scope = "github.com/standfast-db/standfast/metrics"

// Register reports reg to provider until the result is unregistered. trail may
// be nil. It starts no goroutine.
//
// Until then, a wait for a connection also adds a span to the caller's trace, if the
// caller's span is recording. It is made by that span's own tracer provider.
//
// Registries that share a provider must not share a name of a pool or an alias,
// and only one of them may bring a trail: their series would be mixed.
func Register(provider metric.MeterProvider, reg *pool.Registry, trail *audit.Trail) (metric.Registration, error) {
	switch {
	case provider == nil:
		return nil, errors.New("metrics: the meter provider is nil")
	case reg == nil:
		return nil, errors.New("metrics: the registry is nil")
	}
	m := &builder{meter: provider.Meter(scope)}
	c := &collector{reg: reg, trail: trail, instruments: newInstruments(m)}
	if m.err != nil {
		return nil, fmt.Errorf("metrics: %w", m.err)
	}
	callback, err := m.meter.RegisterCallback(c.collect, m.made...)
	if err != nil {
		return nil, fmt.Errorf("metrics: %w", err)
	}
	return &registration{Registration: callback, stopWaits: reg.ObserveWaits(c.observeWait)}, nil
}

// registration ends the reports of waits together with the collections.
type registration struct {
	metric.Registration
	stopWaits func()
}

func (r *registration) Unregister() error {
	r.stopWaits()
	return r.Registration.Unregister()
}

type collector struct {
	reg   *pool.Registry
	trail *audit.Trail
	instruments

	// mu guards totals. It is held while the stats are read, so that
	// concurrent collections add them up in order.
	mu     sync.Mutex
	totals totals
}

func (c *collector) collect(_ context.Context, o metric.Observer) error {
	c.observeRegistry(o)
	if c.trail != nil {
		c.observeTrail(o, c.trail.Stats())
		c.observeFolder(o, c.trail.Folder())
	}
	return nil
}
