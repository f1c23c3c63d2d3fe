// Command speed measures Standfast against the bare drivers on a healthy day,
// and prints a Markdown table. Run it with make bench.
//
// Each comparison alternates short rounds of both sides, so that a drift in the
// machine's speed hits both, and reports the median of the rounds' ratios.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"log/slog"
	"os"
	"os/signal"
	"regexp"
	"runtime"
	"runtime/pprof"
	"time"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

const (
	conns = 10 // the default max_conns, given to every peer too
	rows  = 10_000
)

var (
	rounds   = flag.Int("rounds", 31, "rounds for each side of a comparison")
	duration = flag.Duration("round", 200*time.Millisecond, "length of a round")
	only     = flag.String("run", "", "run only the groups whose name matches: reads, once, ownwrites, audit, gate, scale, replay")
	profile  = flag.String("cpuprofile", "", "write a CPU profile to this `file`")
)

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
		for _, group := range []struct {
			name  string
			nodes int
			run   func(context.Context, *server) error
		}{
			{"reads", 1, reads}, {"once", 1, once}, {"ownwrites", 3, ownWrites}, {"audit", 1, logging},
			{"gate", 1, gate}, {"scale", 1, scale}, {"replay", 1, replay},
		} {
			if !filter.MatchString(group.name + "/" + string(engine)) {
				continue
			}
			s, err := start(ctx, engine, group.nodes)
			if err != nil {
				return err
			}
			err = group.run(ctx, s)
			if s.close(); err != nil {
				return fmt.Errorf("%s on %s: %w", group.name, s.name, err)
			}
		}
	}
	return nil
}

// server is a primary and any replicas, with fsync on, and what has been opened on it.
type server struct {
	*testdb.Cluster
	name, driver, pointRead string
	cleanups                []func()
}

func start(ctx context.Context, engine dsn.Engine, nodes int) (*server, error) {
	c, err := testdb.Start(ctx, engine, testdb.Options{Nodes: nodes, Durable: true})
	if err != nil {
		return nil, err
	}
	s := &server{Cluster: c, name: "PostgreSQL", driver: "pgx", pointRead: "select name from things where id = $1"}
	fill := fmt.Sprintf("insert into things select n, 'thing ' || n from generate_series(1, %d) n", rows)
	if engine == dsn.MySQL {
		s.name, s.driver, s.pointRead = "MariaDB", "mysql", "select name from things where id = ?"
		fill = fmt.Sprintf("insert into things select seq, concat('thing ', seq) from seq_1_to_%d", rows)
	}
	for _, statement := range []string{"create table things (id int primary key, name varchar(40))", fill} {
		if _, err := c.Nodes[0].Admin().ExecContext(ctx, statement); err != nil {
			s.close()
			return nil, err
		}
	}
	return s, nil
}

func (s *server) onClose(cleanup func()) { s.cleanups = append([]func(){cleanup}, s.cleanups...) }

func (s *server) close() {
	for _, cleanup := range s.cleanups {
		cleanup()
	}
	s.Close()
}

// open returns a registry with default settings, and fail-fast aliases A0, A1 and so on.
func (s *server) open(aliases int) (*pool.Registry, *pool.DB, error) {
	all := map[string]alias.Alias{"Patient": {Pool: "main"}}
	for i := range aliases {
		all[fmt.Sprint("A", i)] = alias.Alias{Pool: "main", FailFast: true}
	}
	reg, err := s.openRegistry(all)
	if err != nil {
		return nil, nil, err
	}
	db, err := reg.Get("A0")
	return reg, db, err
}

// openRegistry returns a registry with the given aliases, and a pool "main" on all nodes with default settings.
func (s *server) openRegistry(aliases map[string]alias.Alias) (*pool.Registry, error) {
	cfg := alias.Config{Pools: map[string]alias.Pool{"main": {URL: s.URL()}}, Aliases: aliases}
	reg, err := pool.Open(cfg, pool.WithLogger(slog.New(slog.DiscardHandler)))
	if err != nil {
		return nil, err
	}
	s.onClose(func() { reg.Close(context.Background()) })
	return reg, nil
}
