package audit

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/audit/link"
	"github.com/standfast-db/standfast/internal/audit/spool"
)

var (
	errLost   = errors.New("connection lost")
	errDenied = errors.New("permission denied")
)

// fakeDB is a store for the tests of timing. It rejects the action "bad".
type fakeDB struct {
	log *slog.Logger

	mu      sync.Mutex
	state   link.State
	changed chan struct{}
	err     error         // the result of every insert
	delay   time.Duration // of every insert
	rows    map[string]spool.Entry
	batches [][]*spool.Entry // every attempt
	pings   int
}

func newFakeDB() *fakeDB {
	return &fakeDB{
		log: slog.New(slog.DiscardHandler), state: link.State{FailFast: true, Available: true},
		changed: make(chan struct{}), rows: map[string]spool.Entry{},
	}
}

func (db *fakeDB) Logger() *slog.Logger { return db.log }

func (db *fakeDB) State() link.State {
	db.mu.Lock()
	defer db.mu.Unlock()
	state := db.state
	state.Changed = db.changed
	return state
}

func (*fakeDB) Transient(err error) bool { return errors.Is(err, errLost) }

func (db *fakeDB) insert(ctx context.Context, entries []*spool.Entry) (map[int]error, error) {
	db.mu.Lock()
	db.batches = append(db.batches, entries)
	delay := db.delay
	db.mu.Unlock()
	select {
	case <-time.After(delay):
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.err != nil {
		return nil, db.err
	}
	rejected := map[int]error{}
	for i, e := range entries {
		if e.Action == "bad" {
			rejected[i] = errors.New("check failed")
		} else {
			db.rows[e.ID] = *e
		}
	}
	return rejected, nil
}

func (*fakeDB) insertTx(context.Context, any, *spool.Entry, time.Duration) error {
	return errors.ErrUnsupported
}

func (db *fakeDB) ping(context.Context) error {
	db.mu.Lock()
	defer db.mu.Unlock()
	db.pings++
	return db.err
}

// set changes the database, and lets everything react.
func (db *fakeDB) set(change func()) {
	synctest.Wait()
	db.mu.Lock()
	change()
	close(db.changed)
	db.changed = make(chan struct{})
	db.mu.Unlock()
	synctest.Wait()
}

func (db *fakeDB) down() {
	db.set(func() { db.state.Available, db.state.Tripped, db.err = false, db.state.FailFast, errLost })
}

func (db *fakeDB) back() { db.set(db.heal) }

func (db *fakeDB) heal() {
	db.state.Available, db.state.Tripped, db.err, db.delay = true, false, nil, 0
	db.state.Epoch++
}

// failOver brings a new writer that has none of the rows.
func (db *fakeDB) failOver() { db.set(func() { clear(db.rows); db.heal() }) }

func (db *fakeDB) actions() (all []string) {
	synctest.Wait()
	db.mu.Lock()
	defer db.mu.Unlock()
	for _, e := range db.rows {
		all = append(all, e.Action)
	}
	return all
}

func (db *fakeDB) attempts() [][]*spool.Entry {
	db.mu.Lock()
	defer db.mu.Unlock()
	return db.batches
}

// rig is a trail on fake databases. The loggers Security and Other use db, and
// Remote uses remote.
type rig struct {
	*testing.T
	*Trail
	db, remote *fakeDB
	cfg        alias.Audit
	said       transcript
}

// transcript collects the lines of a log.
type transcript struct {
	mu    sync.Mutex
	lines []string
}

func (t *transcript) Write(line []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.lines = append(t.lines, string(line))
	return len(line), nil
}

func (t *transcript) with(text string) []string {
	synctest.Wait()
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(t.lines), func(line string) bool { return !strings.Contains(line, text) })
}

func run(t *testing.T, change func(*alias.Audit), test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t, db: newFakeDB(), remote: newFakeDB(), cfg: alias.Audit{
			Alias: "Main", FailedDir: t.TempDir(),
			Loggers: map[string]alias.Logger{"Security": {}, "Other": {}, "Remote": {Alias: "Remote"}},
		}}
		if change != nil {
			change(&r.cfg)
		}
		r.open()
		test(r)
	})
}

func noReplay(cfg *alias.Audit)  { cfg.Replay = new(false) }
func noRetries(cfg *alias.Audit) { cfg.Loggers["Security"] = alias.Logger{MaxRetries: new(0)} }

func (r *rig) open() {
	log := slog.New(slog.NewTextHandler(&r.said, nil))
	r.db.log, r.remote.log = log, log
	trail, err := open(r.cfg, func(name, _ string) (store, error) {
		return map[string]*fakeDB{"Main": r.db, "Remote": r.remote}[name], nil
	})
	require.NoError(r, err)
	r.Trail = trail
	r.Cleanup(func() { require.NoError(r, trail.Close(context.Background())) })
	synctest.Wait()
}

// start begins a Log. The function it returns waits for it, and says how long it took.
func (r *rig) start(ctx context.Context, logger, action string) func() time.Duration {
	var took time.Duration
	began, done, log := time.Now(), make(chan error, 1), r.loggers[logger]
	go func() {
		err := log.Log(ctx, Entry{Action: action})
		took = time.Since(began)
		done <- err
	}()
	synctest.Wait()
	return func() time.Duration {
		require.NoError(r, <-done)
		return took
	}
}

func (r *rig) write(action string) time.Duration { return r.start(r.Context(), "Security", action)() }

// spoolEntries sends entries straight to the file.
func (r *rig) spoolEntries(logger string, actions ...string) {
	ctx, cancel := context.WithCancel(r.Context())
	cancel()
	for _, action := range actions {
		require.NoError(r, r.loggers[logger].Log(ctx, Entry{Action: action}))
	}
}

func (r *rig) files(prefix string) []string {
	synctest.Wait()
	paths, err := filepath.Glob(filepath.Join(r.cfg.FailedDir, prefix+"*"))
	require.NoError(r, err)
	return paths
}

func (r *rig) records(prefix string) (all []spool.Record) {
	for _, path := range r.files(prefix) {
		file, err := os.Open(path)
		require.NoError(r, err)
		lines := spool.NewReader(file, 0)
		for line, err := lines.Next(); err == nil; line, err = lines.Next() {
			require.NoError(r, line.Fault)
			all = append(all, line.Record)
		}
		file.Close()
	}
	return all
}

// elapse lets the bubble's clock run.
func elapse(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}
