package failover_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/pool"
)

// A pool that has never connected does not wait. It says what is wrong with each host.
func Example() {
	cfg := alias.Config{
		Pools: map[string]alias.Pool{"main": {
			URL:      "mysql://app@db1,db2/shop",
			Failover: failover.Config{Mode: failover.StrictWriter},
		}},
		Aliases: map[string]alias.Alias{"Orders": {Pool: "main"}},
	}
	// This dialer stands in for a database that is down.
	down := func(context.Context, string, string) (net.Conn, error) { return nil, errors.New("connection refused") }
	reg, err := pool.Open(cfg, pool.WithDialer(down), pool.WithLogger(slog.New(slog.DiscardHandler)))
	if err != nil {
		log.Fatal(err)
	}
	ctx := context.Background()
	defer reg.Close(ctx)
	db, err := reg.Get("Orders")
	if err != nil {
		log.Fatal(err)
	}

	_, err = db.ExecContext(ctx, "DELETE FROM carts WHERE id = ?", 17)
	fmt.Println(errors.Is(err, failover.ErrFailed), pool.SafeToRetry(err))
	fmt.Println(err)
	// Output:
	// true true
	// standfast: pool "main" has no suitable host for strict-writer: db1:3306: connection refused; db2:3306: connection refused (SQLSTATE 08001)
}
