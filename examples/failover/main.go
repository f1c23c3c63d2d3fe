// Failover books payments on a PostgreSQL cluster, and shows the little error
// handling that is left with exactly_once. Break the primary while it runs.
//
//	go run ./examples/failover -url postgres://app:password@db1,db2/shop
//
// It makes the tables example_payments and example_totals, and the pool makes
// standfast_commits. The error handling is in ledger.go.
//
// Without a synchronous standby, a failover can still lose the last payments.
package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"time"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/pool"
)

// deadline is the longest that one request waits for a new writer.
const deadline = time.Minute

func main() {
	url := flag.String("url", "", "the cluster's `URL`, with all its hosts (default $DATABASE_URL)")
	payments := flag.Int("payments", 100, "how many payments to book")
	pause := flag.Duration("pause", 500*time.Millisecond, "the pause after each")
	flag.Parse()
	if *url = cmp.Or(*url, os.Getenv("DATABASE_URL")); *url == "" {
		fmt.Fprintln(os.Stderr, "Give -url, or set DATABASE_URL.")
		flag.Usage()
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	if err := run(ctx, os.Stdout, *url, *payments, *pause); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func configFor(url string) alias.Config {
	return alias.Config{
		Pools: map[string]alias.Pool{"main": {URL: url}},
		Aliases: map[string]alias.Alias{
			"Payments": {Pool: "main", ExactlyOnce: true},                 // worth waiting for
			"Metrics":  {Pool: "main", ExactlyOnce: true, FailFast: true}, // not worth waiting for
		},
	}
}

func run(ctx context.Context, out io.Writer, url string, payments int, pause time.Duration) (err error) {
	reg, err := pool.Open(configFor(url))
	if err != nil {
		return err
	}
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
		defer cancel()
		err = errors.Join(err, reg.Close(ctx))
	}()

	l, err := openLedger(ctx, reg, out)
	if err != nil {
		return err
	}
	for n := 1; n <= payments; n++ {
		if err := request(ctx, l, n); err != nil {
			return err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return nil
		}
	}
	return nil
}

// request does what a service's handler would.
func request(ctx context.Context, l *ledger, n int) error {
	ctx, cancel := context.WithTimeout(ctx, deadline)
	defer cancel()
	l.countVisit(ctx)
	if err := l.pay(ctx, "payment-"+rand.Text(), 100); err != nil {
		return err
	}
	if err := l.refund(ctx, "refund-"+rand.Text(), 10); err != nil {
		return err
	}
	balance, err := l.balance(ctx)
	if err != nil {
		return err
	}
	fmt.Fprintf(l.out, "payment %d and its refund are booked, and the balance is %d\n", n, balance)
	return nil
}
