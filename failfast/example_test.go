package failfast_test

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

func Example() {
	cfg := alias.Config{
		Pools:   map[string]alias.Pool{"main": {URL: "mysql://app@db1/shop"}},
		Aliases: map[string]alias.Alias{"Orders": {Pool: "main", FailFast: true}},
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

	err = db.PingContext(ctx)
	fmt.Println(errors.Is(err, failfast.ErrTripped))
	if tripped, ok := errors.AsType[*failfast.TrippedError](err); ok {
		fmt.Println(tripped.Alias, tripped.SQLState())
		fmt.Println(tripped.Cause)
	}
	// Output:
	// true
	// Orders 08004
	// db1:3306: connection refused
}
