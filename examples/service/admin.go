package main

import (
	"context"
	"errors"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	otelprometheus "go.opentelemetry.io/otel/exporters/prometheus"
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"

	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/metrics"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/status"
)

// newAdmin returns the operators' routes. They show host names and errors, so
// they get a port of their own.
func newAdmin(reg *pool.Registry, trail *audit.Trail) (routes http.Handler, stop func(context.Context) error, err error) {
	gatherer := prometheus.NewRegistry()
	exporter, err := otelprometheus.New(otelprometheus.WithRegisterer(gatherer), otelprometheus.WithoutScopeInfo())
	if err != nil {
		return nil, nil, err
	}
	provider := sdkmetric.NewMeterProvider(sdkmetric.WithReader(exporter))
	registration, err := metrics.Register(provider, reg, trail)
	if err != nil {
		return nil, nil, err
	}

	mux := http.NewServeMux()
	mux.Handle("/status/", http.StripPrefix("/status", status.Handler(reg, trail)))
	mux.Handle("GET /metrics", promhttp.HandlerFor(gatherer, promhttp.HandlerOpts{}))
	mux.Handle("GET /{$}", http.RedirectHandler("/status/", http.StatusFound))
	return mux, func(ctx context.Context) error {
		return errors.Join(provider.Shutdown(ctx), registration.Unregister())
	}, nil
}
