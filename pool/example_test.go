package pool_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/pool"
)

// openWhileDown opens a registry whose database cannot be reached.
func openWhileDown() (*pool.Registry, alias.Config) {
	cfg, err := alias.Parse([]byte(`
pools:
  main: {url: "postgres://app@db1/shop"}
aliases:
  ISCoreAudit: {pool: main, fail_fast: true}
`))
	if err != nil {
		log.Fatal(err)
	}
	reg, err := pool.Open(cfg, pool.WithLogger(slog.New(slog.DiscardHandler)),
		pool.WithDialer(func(context.Context, string, string) (net.Conn, error) { return nil, errors.New("no route") }))
	if err != nil {
		log.Fatal(err)
	}
	return reg, cfg
}

// A service starts, and answers at once, while its database is down.
func Example() {
	ctx := context.Background()
	reg, _ := openWhileDown()
	defer reg.Close(ctx)
	pool.SetDefault(reg)

	db, err := pool.Get("ISCoreAudit")
	if err != nil {
		log.Fatal(err)
	}
	_, err = db.ExecContext(ctx, "delete from sessions where id = $1", 17)
	fmt.Println("tripped:", errors.Is(err, failfast.ErrTripped))
	fmt.Println("safe to retry:", pool.SafeToRetry(err))
	// Output:
	// tripped: true
	// safe to retry: true
}

func ExampleRegistry_Reload() {
	reg, cfg := openWhileDown()
	defer reg.Close(context.Background())

	cfg.Aliases["Reports"] = alias.Alias{Pool: "mian"}
	fmt.Println(reg.Reload(cfg))
	cfg.Aliases["Reports"] = alias.Alias{Pool: "main", MaxConns: 2}
	fmt.Println(reg.Reload(cfg), len(reg.Stats().Aliases))
	// Output:
	// aliases.Reports.pool: there is no pool "mian"; did you mean "main"?
	// <nil> 2
}
