package audit_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"os"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/pool"
)

// openTrail returns a trail whose database is down: its socket is in an empty folder.
func openTrail() (trail *audit.Trail, done func()) {
	dir, err := os.MkdirTemp("", "audit")
	if err != nil {
		log.Fatal(err)
	}
	cfg := alias.Config{
		Pools:   map[string]alias.Pool{"main": {URL: "user=app dbname=shop host=" + dir}},
		Aliases: map[string]alias.Alias{"ISCoreAudit": {Pool: "main", FailFast: true}},
		Audit: alias.Audit{
			Alias: "ISCoreAudit", FailedDir: dir,
			Loggers: map[string]alias.Logger{"Security": {MaxRetries: new(0)}},
		},
	}
	reg, err := pool.Open(cfg, pool.WithLogger(slog.New(slog.DiscardHandler)))
	if err != nil {
		log.Fatal(err)
	}
	if trail, err = audit.Open(reg, cfg.Audit); err != nil {
		log.Fatal(err)
	}
	return trail, func() {
		trail.Close(context.Background())
		reg.Close(context.Background())
		os.RemoveAll(dir)
	}
}

// The database is down here, so the entry waits in a FailedAudit file.
func Example() {
	trail, done := openTrail()
	defer done()
	security, err := trail.Logger("Security")
	if err != nil {
		panic(err)
	}

	err = security.Log(context.Background(), audit.Entry{
		Actor: "u17", Action: "login", Resource: "portal", Outcome: "ok",
		Details: map[string]any{"mfa": true},
	})

	fmt.Println("error:", err)
	fmt.Println("waiting:", trail.Stats().Backlog)
	// Output:
	// error: <nil>
	// waiting: 1
}

func ExampleLogger_Handler() {
	trail, done := openTrail()
	defer done()
	security, err := trail.Logger("Security")
	if err != nil {
		panic(err)
	}

	events := slog.New(security.Handler(slog.LevelInfo)).With("actor", "u17")
	events.Info("login", "outcome", "ok", "mfa", true)
	events.Debug("below the level")

	fmt.Println(trail.Stats().Spooled)
	// Output: 1
}

func ExampleSchema() {
	ddl, err := audit.Schema("postgres", "audit_log")
	if err != nil {
		panic(err)
	}
	fmt.Println(ddl)
	// Output:
	// CREATE TABLE IF NOT EXISTS "audit_log" (
	//   id        uuid        PRIMARY KEY,
	//   logged_at timestamptz NOT NULL,
	//   logger    text        NOT NULL,
	//   actor     text        NOT NULL,
	//   action    text        NOT NULL,
	//   resource  text        NOT NULL,
	//   outcome   text        NOT NULL,
	//   details   jsonb       NOT NULL
	// )
}

func ExampleUnescape() {
	fmt.Printf("%q\n", audit.Unescape("a\uFFFD00b\uFFFDFF"))
	// Output: "a\x00b\xff"
}
