package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/pool"
)

const (
	callers  = 4 // on each alias
	pause    = 20 * time.Millisecond
	deadline = 30 * time.Second
)

// service is the application. It knows nothing of what happens to the servers.
type service struct {
	reg            *pool.Registry
	orders, audits *pool.DB
	trail          *audit.Trail
	security       *audit.Logger

	orderCalls, logCalls meter
}

func openService(ctx context.Context, url, folder string) (_ *service, err error) {
	cfg := alias.Config{
		Pools: map[string]alias.Pool{"main": {URL: url}},
		Aliases: map[string]alias.Alias{
			"Orders":      {Pool: "main", TransactionReplay: true},
			"ISCoreAudit": {Pool: "main", FailFast: true},
		},
		Audit: alias.Audit{Alias: "ISCoreAudit", FailedDir: folder, Loggers: map[string]alias.Logger{"Security": {}}},
	}
	s := new(service)
	// The timeline shows the events, so the log would only repeat them.
	if s.reg, err = pool.Open(cfg, pool.WithLogger(slog.New(slog.DiscardHandler))); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, s.close(ctx))
		}
	}()
	if s.orders, err = s.reg.Get("Orders"); err != nil {
		return nil, err
	}
	if s.audits, err = s.reg.Get("ISCoreAudit"); err != nil {
		return nil, err
	}
	if s.trail, err = audit.Open(s.reg, cfg.Audit); err != nil {
		return nil, err
	}
	if s.security, err = s.trail.Logger("Security"); err != nil {
		return nil, err
	}
	if _, err = s.orders.ExecContext(ctx, schema); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *service) close(ctx context.Context) (err error) {
	if s.trail != nil {
		err = s.trail.Close(ctx)
	}
	return errors.Join(err, s.reg.Close(ctx))
}

// serve makes calls until enough is closed, and lets those under way finish.
func (s *service) serve(ctx context.Context, enough <-chan struct{}) {
	var wg sync.WaitGroup
	for range callers {
		wg.Go(func() { s.orderCalls.repeat(ctx, enough, s.placeOrder) })
		wg.Go(func() { s.logCalls.repeat(ctx, enough, s.logLogin) })
		// Out of step, so that a fault finds some of them in the middle of a transaction.
		time.Sleep((paymentTime + pause) / callers)
	}
	wg.Wait()
}

func (s *service) placeOrder(ctx context.Context, name string) error {
	return placeOrder(ctx, s.orders.DB, name)
}

func (s *service) logLogin(ctx context.Context, name string) error {
	return s.security.Log(ctx, audit.Entry{Actor: "u17", Action: "login", Resource: name, Outcome: "ok"})
}

// writer returns the address of the host that gets the writes, if there is one.
func (s *service) writer() string {
	for _, host := range s.reg.Stats().Pools[0].Hosts {
		if host.State == pool.HostWriter {
			return host.Addr
		}
	}
	return ""
}

// orderStats returns the library's counters for the alias Orders.
func (s *service) orderStats() pool.AliasStats {
	all := s.reg.Stats().Aliases
	return all[slices.IndexFunc(all, func(a pool.AliasStats) bool { return a.Name == "Orders" })]
}

// meter makes calls of one kind, each with a name of its own, and records them.
type meter struct {
	serial atomic.Int64

	mu       sync.Mutex
	acked    []string
	failed   int
	underWay map[string]time.Time
	recent   reading
}

// reading is what happened since the reading before.
type reading struct {
	ok, failed int
	slowest    time.Duration // of the calls that ended
	waiting    int           // calls that have been under way for a whole tick
}

func (m *meter) repeat(ctx context.Context, enough <-chan struct{}, call func(context.Context, string) error) {
	for {
		name := fmt.Sprint("call-", m.serial.Add(1))
		bounded, cancel := context.WithTimeout(ctx, deadline)
		m.begin(name)
		m.end(name, call(bounded, name))
		cancel()
		select {
		case <-enough:
			return
		case <-time.After(pause):
		}
	}
}

func (m *meter) begin(name string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.underWay == nil {
		m.underWay = map[string]time.Time{}
	}
	m.underWay[name] = time.Now()
}

func (m *meter) end(name string, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.recent.slowest = max(m.recent.slowest, time.Since(m.underWay[name]))
	delete(m.underWay, name)
	if err != nil {
		m.failed++
		m.recent.failed++
		return
	}
	m.acked = append(m.acked, name)
	m.recent.ok++
}

func (m *meter) read() reading {
	m.mu.Lock()
	defer m.mu.Unlock()
	r := m.recent
	m.recent = reading{}
	for _, began := range m.underWay {
		if time.Since(began) >= tick {
			r.waiting++
		}
	}
	return r
}
