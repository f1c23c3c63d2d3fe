package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"runtime/metrics"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/internal/audit/spool"
	"github.com/standfast-db/standfast/internal/dsn"
)

func sample() audit.Entry {
	return audit.Entry{Actor: "u17", Action: "login", Resource: "portal", Outcome: "ok", Details: map[string]any{"mfa": true}}
}

// stored does for a peer what Log does before it writes.
func stored() (spool.Entry, error) {
	e := sample()
	details, err := json.Marshal(e.Details)
	return spool.Entry{
		ID: uuid.Must(uuid.NewV7()).String(), Time: time.Now().UTC().Truncate(time.Microsecond), Logger: "Security",
		Actor: e.Actor, Action: e.Action, Resource: e.Resource, Outcome: e.Outcome, Details: details,
	}, err
}

func (s *server) trail(automaticReplay bool) (trail *audit.Trail, dir string, err error) {
	reg, _, err := s.open(1)
	if err != nil {
		return nil, "", err
	}
	if dir, err = os.MkdirTemp("", "standfast-bench"); err != nil {
		return nil, "", err
	}
	s.onClose(func() { os.RemoveAll(dir) })
	trail, err = audit.Open(reg, alias.Audit{
		Alias: "A0", FailedDir: dir, Replay: &automaticReplay,
		Loggers: map[string]alias.Logger{"Security": {MaxRetries: new(1), WaitBetweenRetries: time.Millisecond}},
	})
	if err == nil {
		s.onClose(func() { trail.Close(context.Background()) })
	}
	return trail, dir, err
}

func logging(ctx context.Context, s *server) error {
	trail, dir, err := s.trail(true)
	if err != nil {
		return err
	}
	logger, err := trail.Logger("Security")
	if err != nil {
		return err
	}
	plain, err := s.plain(s.Nodes[0].Addr)
	if err != nil {
		return err
	}
	statement := "insert into audit_log values ($1, $2, $3, $4, $5, $6, $7, $8)"
	if s.Engine == dsn.MySQL {
		statement = "insert into audit_log values (?, ?, ?, ?, ?, ?, ?, ?)"
	}
	log := func(ctx context.Context) error { return logger.Log(ctx, sample()) }
	insert := func(ctx context.Context) error {
		e, err := stored()
		if err == nil {
			_, err = plain.ExecContext(ctx, statement, e.ID, e.Time, e.Logger, e.Actor, e.Action, e.Resource, e.Outcome, string(e.Details))
		}
		return err
	}
	manyTarget := 3.5
	if s.Engine == dsn.MySQL {
		manyTarget = 7
	}
	err = errors.Join(log(ctx),
		compare(ctx, "`Log`, one caller, "+s.name, "one INSERT per entry", 0.9, side{1, log}, side{1, insert}),
		compare(ctx, "`Log`, 64 callers, "+s.name, "one INSERT per entry", manyTarget, side{64, log}, side{64, insert}))
	if spooled := trail.Stats().Spooled; spooled > 0 {
		return fmt.Errorf("%d entries went to the file, so the figures are not the table's", spooled)
	}
	if err != nil || s.Engine == dsn.MySQL { // the file does not depend on the engine
		return err
	}

	s.Nodes[0].Kill()
	file, err := os.Create(filepath.Join(dir, "plain.jsonl"))
	if err != nil {
		return err
	}
	defer file.Close()
	var turn sync.Mutex
	return compare(ctx, "`Log` while tripped, 64 callers", "one fsync per entry", 10, side{64, log}, side{64, func(context.Context) error {
		e, err := stored()
		turn.Lock()
		defer turn.Unlock()
		return errors.Join(err, json.NewEncoder(file).Encode(e), file.Sync())
	}})
}

// replay compares the peak memory of a large replay with that of a small one.
func replay(ctx context.Context, s *server) error {
	var peaks [2]float64
	var took time.Duration
	for i, entries := range []int{100_000, 1_000_000} {
		trail, dir, err := s.trail(false)
		if err == nil {
			err = fillFolder(dir, entries)
		}
		if err != nil {
			return err
		}
		runtime.GC()
		live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
		start := time.Now()
		err = trail.Replay(ctx, func(audit.Stats) {
			metrics.Read(live)
			peaks[i] = max(peaks[i], float64(live[0].Value.Uint64())/(1<<20))
		})
		took = time.Since(start)
		if replayed := trail.Stats().Replayed; err == nil && replayed != int64(entries) {
			err = fmt.Errorf("replayed %d entries of %d", replayed, entries)
		}
		if err = errors.Join(err, trail.Close(ctx)); err != nil {
			return err
		}
	}
	row(fmt.Sprintf("Peak live heap, replaying a million entries (%.0f s), %s", took.Seconds(), s.name), "100,000 entries",
		fmt.Sprintf("%.1f MiB", peaks[1]), fmt.Sprintf("%.1f MiB", peaks[0]), fmt.Sprintf("%.2f×", peaks[1]/peaks[0]), "≤ 1.25×", peaks[1]*flat <= peaks[0])
	return nil
}

func fillFolder(dir string, entries int) error {
	folder, err := spool.Open(dir, spool.Limits{File: 16 << 20})
	if err != nil {
		return err
	}
	defer folder.Seal()
	batch := make([]spool.Record, 1000)
	for range entries / len(batch) {
		for i := range batch {
			if batch[i].Entry, err = stored(); err != nil {
				return err
			}
		}
		if err := folder.Append(batch...); err != nil {
			return err
		}
	}
	return nil
}
