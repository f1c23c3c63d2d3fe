// Service is a small HTTP service on Standfast and PostgreSQL, with an audit
// trail, reload on SIGHUP, a status page, Prometheus metrics and a clean shutdown.
// A cookie lets a client see its own orders even if the standbys lag.
//
// "make service" starts it on a throwaway database. README.md has the rest.
package main

import (
	"context"
	"errors"
	"flag"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/pool"
)

// grace bounds each step of the shutdown.
const grace = 10 * time.Second

func main() {
	config := flag.String("config", "standfast.yaml", "the configuration `file`")
	listen := flag.String("listen", "127.0.0.1:8080", "the `address` for orders")
	admin := flag.String("admin", "127.0.0.1:8081", "the `address` for the status page and the metrics")
	flag.Parse()
	if err := run(*config, *listen, *admin); err != nil {
		slog.Error("the service has failed", "error", err)
		os.Exit(1)
	}
	slog.Info("stopped")
}

// run serves until SIGTERM or SIGINT. Its deferred steps run last to first:
// orders, operators' routes, metrics, audit trail, registry.
func run(config, listen, admin string) (err error) {
	stopping, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, os.Interrupt)
	defer stop()
	hangup := make(chan os.Signal, 1)
	signal.Notify(hangup, syscall.SIGHUP)
	finish := func(step func(context.Context) error) {
		ctx, cancel := context.WithTimeout(context.Background(), grace)
		defer cancel()
		err = errors.Join(err, step(ctx))
	}

	cfg, err := alias.Load(config)
	if err != nil {
		return err
	}
	reg, err := pool.Open(cfg, pool.WithHoldWarning(30*time.Second))
	if err != nil {
		return err
	}
	defer finish(reg.Close)
	pool.SetDefault(reg)

	trail, err := audit.Open(reg, cfg.Audit)
	if err != nil {
		return err
	}
	defer finish(trail.Close)

	shopRoutes, err := newShop(trail)
	if err != nil {
		return err
	}
	adminRoutes, stopMetrics, err := newAdmin(reg, trail)
	if err != nil {
		return err
	}
	defer finish(stopMetrics)

	failed := make(chan error, 2)
	adminServer, err := serve("admin", admin, adminRoutes, failed)
	if err != nil {
		return err
	}
	defer finish(adminServer.Shutdown)
	shopServer, err := serve("orders", listen, shopRoutes, failed)
	if err != nil {
		return err
	}
	defer finish(shopServer.Shutdown)

	for {
		select {
		case <-hangup:
			if err := reload(reg, config); err != nil {
				slog.Error("the old configuration stays in force", "error", err)
			}
		case err := <-failed:
			return err
		case <-stopping.Done():
			stop() // a second signal ends the process at once
			slog.Info("stopping")
			return nil
		}
	}
}

func reload(reg *pool.Registry, path string) error {
	cfg, err := alias.Load(path)
	if err != nil {
		return err
	}
	return reg.Reload(cfg)
}

// serve starts a server, which sends to failed why it has ended.
func serve(name, addr string, routes http.Handler, failed chan<- error) (*http.Server, error) {
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, err
	}
	server := &http.Server{Handler: routes, ReadTimeout: 5 * time.Second, IdleTimeout: time.Minute}
	go func() { failed <- server.Serve(listener) }()
	slog.Info("listening", name, "http://"+listener.Addr().String())
	return server, nil
}
