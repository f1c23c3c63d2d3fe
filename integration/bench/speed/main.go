// Command speed measures Standfast against the bare drivers on a healthy day,
// and prints a Markdown table. Run it with make bench.
//
// Each comparison alternates short rounds of its sides, so that a drift in the
// machine's speed hits all, and reports the median of the rounds' ratios.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"os"
	"os/signal"
	"path"
	"regexp"
	"runtime"
	"runtime/pprof"
	"time"

	"github.com/standfast-db/standfast/integration/bench/internal/benchkit"
	"github.com/standfast-db/standfast/internal/dsn"
)

const (
	conns = 10 // the default max_conns, given to every peer too
	rows  = 10_000
)

var (
	rounds   = flag.Int("rounds", 31, "rounds for each side of a comparison")
	duration = flag.Duration("round", 200*time.Millisecond, "length of a round")
	only     = flag.String("run", "", "run only what matches this `regexp`, as in tx- or point/postgres/sql. It is matched against group/engine,\nand for the groups of reads and tx against group/engine/view. The groups: "+benchkit.Names(groups))
	profile  = flag.String("cpuprofile", "", "write a CPU profile to this `file`")
)

// group is some rows of the table, which are measured on servers of their own.
type group struct {
	name  string
	nodes int
	// perView says that run measures only the server's view, and is called for each.
	perView bool
	run     func(context.Context, *server) error
}

func (g group) String() string { return g.name }

var groups = []group{
	{"reads-point", 1, true, pointReads},
	{"reads-short", 1, true, shortTransactions},
	{"once", 1, false, once},
	{"tx-write", 1, true, oneWrite},
	{"tx-rows", 1, true, readAndWrite},
	{"tx-far", 1, true, farWrite},
	{"ownwrites", 3, false, ownWrites},
	{"audit", 1, false, logging},
	{"gate", 1, false, gate},
	{"scale", 1, false, scale},
	{"replay", 1, false, replay},
}

func (g group) views(engine dsn.Engine) []view {
	switch {
	case !g.perView:
		return []view{anyView}
	case engine == dsn.MySQL:
		return []view{sqlView}
	}
	return []view{sqlView, pgxView}
}

func main() {
	flag.Parse()
	log.SetFlags(0)
	filter, err := regexp.Compile(*only)
	if err != nil || *rounds < 1 || *duration <= 0 {
		log.Fatal("-run needs a regular expression, and -rounds and -round must be positive")
	}
	if err := run(filter); err != nil {
		log.Fatal(err)
	}
}

func run(filter *regexp.Regexp) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	if *profile != "" {
		file, err := os.Create(*profile)
		if err != nil {
			return err
		}
		defer file.Close()
		if err := pprof.StartCPUProfile(file); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}
	fmt.Printf("%s, %d cores shared with the servers. Median of %d rounds of %v, with the middle half in brackets.\n\n",
		runtime.Version(), runtime.NumCPU(), *rounds, *duration)
	fmt.Println("| Work | Against | Ours | Theirs | Result | Target |\n|---|---|---|---|---|---|")
	for _, engine := range []dsn.Engine{dsn.Postgres, dsn.MySQL} {
		for _, g := range groups {
			for _, v := range g.views(engine) {
				if !filter.MatchString(path.Join(g.name, string(engine), string(v))) {
					continue
				}
				s, err := start(ctx, engine, g.nodes, v)
				if err != nil {
					return err
				}
				err = g.run(ctx, s)
				if s.close(); err != nil {
					return fmt.Errorf("%s on %s: %w", g.name, s.name, err)
				}
			}
		}
	}
	return nil
}
