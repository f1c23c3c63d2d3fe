// Soak breaks three nodes of each engine again and again under load, and checks
// the library's promises against the database. Run it with "make soak".
//
// Replication is synchronous, so a lost write is the library's fault. A seed
// fixes the faults and their order. It cannot fix which calls they meet.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"os/exec"
	"os/signal"
	"sync"

	"github.com/standfast-db/standfast/internal/dsn"
)

var engines = map[string]dsn.Engine{"postgres": dsn.Postgres, "mariadb": dsn.MySQL}

func main() {
	if err := command(); err != nil {
		fmt.Fprintln(os.Stderr, "soak:", err)
		os.Exit(1)
	}
}

func command() error {
	engine := flag.String("engine", "both", "postgres, mariadb, or both at the same time")
	seed := flag.Uint64("seed", 0, "the seed of the faults and the load (default: random)")
	count := flag.Int("faults", 200, "the number of faults for each engine")
	only := flag.String("only", "", "use only the faults whose name contains this `text`")
	verbose := flag.Bool("v", false, "print the library's log too")
	flag.Parse()
	if *seed == 0 {
		*seed = 1 + rand.Uint64N(1e9)
	}
	p := plan{name: *engine, seed: *seed, count: *count, faults: faultsNamed(*only), out: os.Stdout}
	switch {
	case flag.NArg() > 0:
		return fmt.Errorf("unexpected argument %q", flag.Arg(0))
	case p.count < 1:
		return fmt.Errorf("-faults is %d, and must be at least 1", p.count)
	case len(p.faults) == 0:
		return fmt.Errorf("no fault has %q in its name", *only)
	case *engine != "both" && engines[*engine] == "":
		return fmt.Errorf("-engine is %q, and must be postgres, mariadb or both", *engine)
	}
	if *verbose {
		p.logger = slog.New(slog.NewTextHandler(os.Stdout, nil)).With("engine", p.name)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	context.AfterFunc(ctx, stop) // a second Ctrl-C does not wait for the check
	if *engine == "both" {
		return runBoth(p.seed)
	}
	_, err := p.soak(ctx)
	return err
}

// runBoth gives each engine a process, and so a heap and goroutines of its own.
func runBoth(seed uint64) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	names := []string{"postgres", "mariadb"}
	errs := make([]error, len(names))
	var wg sync.WaitGroup
	for i, name := range names {
		cmd := exec.Command(self, append(os.Args[1:len(os.Args):len(os.Args)], "-engine="+name, fmt.Sprint("-seed=", seed))...)
		cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
		wg.Go(func() {
			if err := cmd.Run(); err != nil {
				errs[i] = fmt.Errorf("%s failed with seed %d: %w", name, seed, err)
			}
		})
	}
	wg.Wait()
	return errors.Join(errs...)
}
