package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/pool"
)

const (
	requestTimeout = 5 * time.Second
	maxText        = 200
	maxBody        = 1 << 20
)

type shop struct {
	orders, reports *pool.DB // they follow reloads, so they may be kept
	audit           *audit.Logger
}

func newShop(trail *audit.Trail) (http.Handler, error) {
	orders, ordersErr := pool.Get("Orders")
	reports, reportsErr := pool.Get("Reports")
	logger, loggerErr := trail.Logger("Shop")
	if err := errors.Join(ordersErr, reportsErr, loggerErr); err != nil {
		return nil, err
	}
	s := &shop{orders: orders, reports: reports, audit: logger}
	mux := http.NewServeMux()
	mux.HandleFunc("PUT /orders/{id}", s.put)
	mux.HandleFunc("GET /orders", s.count)
	return http.MaxBytesHandler(withBookmark(mux), maxBody), nil
}

// put stores an order. The client chooses the ID, so it can repeat a request
// whose outcome is unknown without ordering twice.
func (s *shop) put(w http.ResponseWriter, r *http.Request) {
	id, item := r.PathValue("id"), r.PostFormValue("item")
	if !storable(id) || !storable(item) {
		http.Error(w, fmt.Sprintf("the ID and the form's item must each be 1 to %d bytes of text", maxText), http.StatusBadRequest)
		return
	}
	ctx, cancel := context.WithTimeout(r.Context(), requestTimeout)
	defer cancel()

	_, err := s.orders.ExecContext(ctx,
		"INSERT INTO orders (id, item) VALUES ($1, $2) ON CONFLICT (id) DO UPDATE SET item = excluded.item", id, item)
	outcome := "ok"
	if pool.SafeToRetry(err) {
		outcome = "refused"
	} else if err != nil {
		outcome = "unknown"
	}
	// The entry is kept even if the database is down or ctx has ended.
	auditErr := s.audit.Log(ctx, audit.Entry{
		Actor: r.RemoteAddr, Action: "order", Resource: id, Outcome: outcome, Details: map[string]any{"item": item},
	})
	if err := errors.Join(err, auditErr); err != nil {
		fail(w, err)
		return
	}
	fmt.Fprintln(w, "stored")
}

func (s *shop) count(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(r.Context(), requestTimeout)
	defer cancel()
	var n int
	if err := s.reports.QueryRowContext(ctx, "SELECT count(*) FROM orders").Scan(&n); err != nil {
		fail(w, err)
		return
	}
	fmt.Fprintln(w, n)
}

func storable(s string) bool {
	return s != "" && len(s) <= maxText && utf8.ValidString(s) && !strings.Contains(s, "\x00")
}

// fail keeps the error from the client, as it names hosts. An outage is not
// logged here once per request: the registry has logged it.
func fail(w http.ResponseWriter, err error) {
	for _, passing := range []error{
		failfast.ErrTripped, failover.ErrFailed, failover.ErrReconnected, pool.ErrBusy, context.DeadlineExceeded,
	} {
		if errors.Is(err, passing) {
			w.Header().Set("Retry-After", "1")
			http.Error(w, "the database is unavailable; try again", http.StatusServiceUnavailable)
			return
		}
	}
	slog.Error("a request has failed", "error", err)
	http.Error(w, "internal error", http.StatusInternalServerError)
}
