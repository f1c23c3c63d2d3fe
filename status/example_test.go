package status_test

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/status"
)

// The database is down here: its socket is in an empty folder.
func ExampleHandler() {
	dir, err := os.MkdirTemp("", "status")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	reg, err := pool.Open(alias.Config{
		Pools:   map[string]alias.Pool{"main": {URL: "user=app dbname=shop host=" + dir}},
		Aliases: map[string]alias.Alias{"Orders": {Pool: "main"}},
	}, pool.WithLogger(slog.New(slog.DiscardHandler)))
	if err != nil {
		panic(err)
	}
	defer reg.Close(context.Background())

	mux := http.NewServeMux()
	mux.Handle("/status/", http.StripPrefix("/status", status.Handler(reg, nil)))

	for _, path := range []string{"/status/", "/status/status.json", "/status/ready/Orders", "/status/ready/Billing"} {
		answer := httptest.NewRecorder()
		mux.ServeHTTP(answer, httptest.NewRequest(http.MethodGet, path, nil))
		fmt.Println(path, answer.Code, answer.Header().Get("Content-Type"))
	}
	// Output:
	// /status/ 200 text/html; charset=utf-8
	// /status/status.json 200 application/json
	// /status/ready/Orders 503 text/plain; charset=utf-8
	// /status/ready/Billing 404 text/plain; charset=utf-8
}
