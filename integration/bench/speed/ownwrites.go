package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/integration/bench/internal/benchkit"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/pool"
)

// Rounds of writes are few and long, so that a replica which cannot keep up has time to fall behind.
const (
	pairRounds      = 4
	pairRoundFactor = 5 // times the length of other rounds
)

// ownWrites measures ReadYourWrites on a primary with two replicas.
func ownWrites(ctx context.Context, s *server) error {
	if _, err := s.Nodes[0].Admin().ExecContext(ctx, "create table orders (id bigint primary key)"); err != nil {
		return err
	}
	reg, err := s.openRegistry(s.URL(), map[string]alias.Alias{
		"Write": {Pool: "main", Mode: failover.StrictWriter},
		"Read":  {Pool: "main", Mode: failover.ReaderOrWriter},
	})
	if err != nil {
		return err
	}
	writer, writerErr := reg.Get("Write")
	reader, readerErr := reg.Get("Read")
	if err := errors.Join(writerErr, readerErr, s.WaitReplicated(ctx)); err != nil {
		return err
	}
	unusable := func(h pool.HostStats) bool { return h.State != pool.HostWriter && h.State != pool.HostReader }
	if err := await(ctx, func() bool { return !slices.ContainsFunc(reg.Stats().Pools[0].Hosts, unusable) }); err != nil {
		return fmt.Errorf("waiting for the pool to find every host: %w", err)
	}

	read := s.read(reader.DB)
	if err := compare(ctx, "Point read, `ReadYourWrites` with nothing written, "+s.name, "the same read without it", 0.95,
		side{16, tracked(read)}, side{16, read}); err != nil {
		return err
	}
	return s.comparePairs(ctx, writer, reader)
}

// tracked gives each call a fresh ReadYourWrites context.
func tracked(call func(context.Context) error) func(context.Context) error {
	return func(ctx context.Context) error { return call(pool.ReadYourWrites(ctx)) }
}

// pairTally is what one side has seen of its pairs. A pair is a write and then a read of that row.
type pairTally struct {
	mu        sync.Mutex
	latencies []time.Duration // of the reads
	onReader  int
}

func (t *pairTally) add(latency time.Duration, onReader bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.latencies = append(t.latencies, latency)
	if onReader {
		t.onReader++
	}
}

// pair returns a call that writes a new row and reads it. It fails if the read is stale.
func (s *server) pair(writer, reader *pool.DB, ids *atomic.Int64, tally *pairTally) func(context.Context) error {
	insert, query := "insert into orders values ($1)", "select count(*), inet_server_port() from orders where id = $1"
	if s.Engine == dsn.MySQL {
		insert, query = "insert into orders values (?)", "select count(*), @@port from orders where id = ?"
	}
	return func(ctx context.Context) error {
		id := ids.Add(1)
		if _, err := writer.ExecContext(ctx, insert, id); err != nil {
			return err
		}
		var found, port int
		began := time.Now()
		if err := reader.QueryRowContext(ctx, query, id).Scan(&found, &port); err != nil {
			return err
		}
		if found != 1 {
			return fmt.Errorf("a stale read: the server on port %d lacks row %d", port, id)
		}
		tally.add(time.Since(began), port != s.Nodes[0].Addr.Port)
		return nil
	}
}

// comparePairs alternates pairs that read on reader under ReadYourWrites with plain pairs that read on writer.
func (s *server) comparePairs(ctx context.Context, writer, reader *pool.DB) error {
	var ids atomic.Int64
	var ours, theirs pairTally
	calls := [2]func(context.Context) error{tracked(s.pair(writer, reader, &ids, &ours)), s.pair(writer, writer, &ids, &theirs)}
	for round := -1; round < pairRounds; round++ {
		if round == 0 { // the round before has warmed up
			ours, theirs = pairTally{}, pairTally{}
		}
		for _, i := range []int{round & 1, 1 - round&1} {
			// Neither side should pay for a backlog that the other has left on the replicas.
			if err := s.WaitReplicated(ctx); err != nil {
				return err
			}
			if _, err := benchkit.Rate(ctx, 16, *duration*pairRoundFactor, calls[i]); err != nil {
				return err
			}
		}
	}
	if len(ours.latencies) == 0 || len(theirs.latencies) == 0 {
		return errors.New("-round is too short for a write and a read")
	}
	reportPairs(s.name, &ours, &theirs)
	return nil
}

func reportPairs(engine string, ours, theirs *pairTally) {
	const against = "a plain read on the writer"
	share := 100 * float64(ours.onReader) / float64(len(ours.latencies))
	row("Read after a write, served by a reader, "+engine, "", fmt.Sprintf("%d of %d", ours.onReader, len(ours.latencies)), "",
		fmt.Sprintf("%.1f%%, none stale", share), "≥ 90%", share >= 90)
	for _, q := range []struct {
		name     string
		fraction float64
	}{{"median", 0.5}, {"99th percentile", 0.99}} {
		millis := func(t *pairTally) float64 { return benchkit.Quantile(t.latencies, q.fraction).Seconds() * 1e3 }
		a, b := millis(ours), millis(theirs)
		printRow("Read after a write, "+q.name+" latency, "+engine, against,
			fmt.Sprintf("%.2f ms", a), fmt.Sprintf("%.2f ms", b), fmt.Sprintf("%+.2f ms", a-b), "no target")
	}
}
