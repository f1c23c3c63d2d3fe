package pooltest

import (
	"bytes"
	"cmp"
	"context"
	"database/sql"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/machine"
	"github.com/standfast-db/standfast/pool"
)

const (
	// urlName is what alias.FromURL calls its pool and its alias.
	urlName = "default"
	// noLimit leaves the number of connections to database/sql, as the driver "standfast" does.
	noLimit = 10_000
	// connectWait bounds the wait for the database before a run.
	connectWait = 30 * time.Second
	// closeWait is how long the calls that a run has left have to end.
	closeWait = 5 * time.Second
)

// configOf reads url. Its error shows no password.
func configOf(url string) (alias.Config, error) {
	if url = strings.TrimSpace(url); url == "" {
		return alias.Config{}, errors.New("the connection string is empty; give that of a test database")
	}
	cfg, err := alias.FromURL(url)
	if err != nil {
		return alias.Config{}, err
	}
	p := cfg.Pools[urlName]
	p.MaxConns = cmp.Or(p.MaxConns, noLimit)
	cfg.Pools[urlName] = p
	return cfg, nil
}

// open returns a database that has answered, with its sockets on tape. It is closed with the test,
// which shows the pool's log if it has failed.
func open(t *testing.T, cfg alias.Config, tape *tape) *sql.DB {
	t.Helper()
	var log lockedBuffer
	registry, err := pool.Open(cfg, pool.WithLogger(slog.New(slog.NewTextHandler(&log, nil))), machine.Option[pool.Option](tappedMachine{tape: tape}))
	if err != nil {
		t.Fatalf("pooltest: %v", err)
	}
	t.Cleanup(func() {
		t.Helper()
		ctx, cancel := context.WithTimeout(context.Background(), closeWait)
		defer cancel()
		if err := registry.Close(ctx); err != nil {
			t.Errorf("pooltest: the function has left rows, a transaction or a connection open: %v", err)
		}
		if text := log.String(); t.Failed() && text != "" {
			t.Logf("pooltest: the pool has logged:\n%s", text)
		}
	})
	handle, err := registry.Get(urlName)
	if err != nil {
		t.Fatalf("pooltest: %v", err)
	}
	db := sql.OpenDB(handle.Connector())
	t.Cleanup(func() { _ = db.Close() }) // it holds no physical connection that could fail to close
	ctx, cancel := context.WithTimeout(t.Context(), connectWait)
	defer cancel()
	if err := db.PingContext(ctx); err != nil {
		t.Fatalf("pooltest: cannot reach the database: %v", err)
	}
	return db
}

type lockedBuffer struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *lockedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}
