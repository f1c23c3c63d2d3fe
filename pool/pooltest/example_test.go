package pooltest_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/pool/pooltest"
)

// greeting has a fallback for the time in which the database is down.
func greeting(ctx context.Context, db *pool.DB) (text string, err error) {
	err = db.QueryRowContext(ctx, "select text from greetings").Scan(&text)
	if errors.Is(err, failfast.ErrTripped) {
		return "Welcome", nil
	}
	return text, err
}

func ExampleNetwork() {
	ctx := context.Background()
	cfg, err := alias.FromURL("postgres://app@127.0.0.1/shop?fail_fast=true")
	if err != nil {
		log.Fatal(err)
	}
	var network pooltest.Network
	network.Down()
	reg, err := pool.Open(cfg, pool.WithDialer(network.Dial), pool.WithLogger(slog.New(slog.DiscardHandler)))
	if err != nil {
		log.Fatal(err)
	}
	defer reg.Close(ctx)
	db, err := reg.Get("default")
	if err != nil {
		log.Fatal(err)
	}

	fmt.Println(greeting(ctx, db))
	// Output: Welcome <nil>
}
