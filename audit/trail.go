package audit

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/audit/spool"
	"github.com/standfast-db/standfast/pool"
)

// ErrClosed is returned once [Trail.Close] has been called. Nothing was written.
var ErrClosed = errors.New("audit: the trail is closed")

var (
	errClosing = errors.New("the trail was closed before the database answered")
	errDown    = errors.New("the database is down")
)

// Trail is the loggers of one configuration, with their folder of FailedAudit
// files. It is safe for concurrent use.
type Trail struct {
	log      *slog.Logger
	folder   *spool.Folder
	loggers  map[string]*Logger
	routes   []*route
	fallback *route // for replayed entries of an unknown logger; may be nil
	replayer *replayer

	written, spooled, replayed, resent, setAside, failed atomic.Int64

	unwritableLog logThrottle

	mu      sync.RWMutex   // keeps calls.Add from running once closing is closed
	calls   sync.WaitGroup // of Log and Replay
	closing chan struct{}  // closed when Close begins
	aborted chan struct{}  // closed when Close stops waiting for the database
	closed  chan struct{}  // closed when Close has finished
	stop    context.CancelFunc
	workers sync.WaitGroup
}

// Open starts a trail, and with it the replay of the files in its folder. It
// succeeds while the database is down, and fails if the folder cannot be
// written. The trail reports to the registry's logger.
func Open(reg *pool.Registry, cfg alias.Audit) (*Trail, error) {
	if reg == nil {
		return nil, errors.New("audit: the registry is nil")
	}
	return open(cfg, func(name, table string) (store, error) { return openStore(reg, name, table) })
}

func open(cfg alias.Audit, connect func(alias, table string) (store, error)) (*Trail, error) {
	cfg, err := cfg.Resolve()
	if err != nil {
		return nil, err
	}
	t := &Trail{
		loggers: map[string]*Logger{},
		closing: make(chan struct{}), aborted: make(chan struct{}), closed: make(chan struct{}),
	}
	routeTo := func(name string) (*route, error) {
		if i := slices.IndexFunc(t.routes, func(r *route) bool { return strings.EqualFold(r.alias, name) }); i >= 0 {
			return t.routes[i], nil
		}
		s, err := connect(name, cfg.Table)
		r := &route{
			store: s, alias: name, timeout: cfg.WriteTimeout, wake: make(chan struct{}, 1),
			recent: window{span: *cfg.ResendWindow, limit: int64(cfg.ResendMemoryMB) << 20},
		}
		t.routes = append(t.routes, r)
		return r, err
	}
	if cfg.Alias != "" {
		if t.fallback, err = routeTo(cfg.Alias); err != nil {
			return nil, fmt.Errorf("audit: %w", err)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(cfg.Loggers)) {
		c := cfg.Loggers[name]
		r, err := routeTo(c.Alias)
		if err != nil {
			return nil, fmt.Errorf("audit: logger %s: %w", name, err)
		}
		t.loggers[name] = &Logger{
			trail: t, route: r, name: name, retries: *c.MaxRetries, pause: c.WaitBetweenRetries,
			failFast: len(cfg.FailFastLoggers) == 0 || slices.Contains(cfg.FailFastLoggers, name),
		}
	}
	if len(t.routes) == 0 {
		return nil, errors.New("audit: nothing is configured; set audit.alias and audit.loggers")
	}
	t.log = t.routes[0].Logger()
	t.folder, err = spool.Open(cfg.FailedDir, spool.Limits{File: int64(cfg.MaxFileMB) << 20, Folder: int64(cfg.MaxDirMB) << 20})
	if err != nil {
		return nil, fmt.Errorf("audit: failed_dir: %w", err)
	}
	t.replayer = newReplayer(t, *cfg.Replay)
	t.reportFolder()

	ctx, stop := context.WithCancel(context.Background())
	t.stop = stop
	for _, r := range t.routes {
		t.workers.Go(func() { r.serve(ctx, t.aborted) })
		t.workers.Go(func() { t.watch(ctx, r) })
	}
	t.workers.Go(func() { t.replayer.run(ctx) })
	t.workers.Go(func() { t.watchFolder(ctx) })
	return t, nil
}

// Logger returns the logger of that name in the configuration, in any letter case.
func (t *Trail) Logger(name string) (*Logger, error) {
	if l := t.find(name); l != nil {
		return l, nil
	}
	return nil, fmt.Errorf("audit: no logger is named %q; audit.loggers has %q", name, slices.Sorted(maps.Keys(t.loggers)))
}

func (t *Trail) find(name string) *Logger {
	if l, ok := t.loggers[name]; ok {
		return l
	}
	for known, l := range t.loggers {
		if strings.EqualFold(known, name) {
			return l
		}
	}
	return nil
}

// enter counts a call in t.calls, unless the trail is closed.
func (t *Trail) enter() bool {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if isClosed(t.closing) {
		return false
	}
	t.calls.Add(1)
	return true
}

// Close refuses new entries and stores those under way. An entry that waits for
// a retry goes to the file at once, and one that waits for the database's answer
// does so when ctx ends. Files that are left are replayed after the next Open.
//
// Close the trail before its registry. An error means that entries could not be
// saved, after a failover or the loss of their file. A later call waits for the
// first until its own ctx ends, and returns nil once that is done.
func (t *Trail) Close(ctx context.Context) (err error) {
	if !t.beginClose() {
		select {
		case <-t.closed:
		case <-ctx.Done():
		}
		if isClosed(t.closed) {
			return nil
		}
		return ctx.Err()
	}
	defer close(t.closed)
	defer context.AfterFunc(ctx, func() { close(t.aborted) })()
	t.calls.Wait()
	t.stop()
	t.workers.Wait()
	allUp := true
	for _, r := range t.routes {
		isUp, settleErr := t.flushWindow(ctx, r)
		allUp, err = allUp && isUp, errors.Join(err, settleErr)
	}
	t.replayer.close(allUp)
	err = errors.Join(err, t.repairFolder())
	t.folder.Close()
	return err
}

func (t *Trail) beginClose() (first bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if first = !isClosed(t.closing); first {
		close(t.closing)
	}
	return first
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

// Stats holds the counters of a trail. All but Backlog count from Open.
type Stats struct {
	// Written counts the entries that Log committed in the table.
	Written int64
	// Spooled counts the entries that Log synced to a FailedAudit file.
	Spooled int64
	// Replayed counts the entries taken from files to the table, including
	// those that were there already.
	Replayed int64
	// Resent counts the entries sent again from memory after a failover or restart.
	Resent int64
	// SetAside counts the rejected entries and damaged lines. They need a person.
	SetAside int64
	// Failed counts the calls of Log that returned an error, which slog discards.
	Failed int64
	// Backlog is how many entries wait in the folder now, from any process. It
	// falls a file at a time.
	Backlog int64
}

// Stats returns the counters. For Backlog it lists the folder, and reads what
// has been added to the files since the last call.
func (t *Trail) Stats() Stats {
	// A file that cannot be read is left out here, and reported by replay.
	backlog, _ := t.folder.Backlog()
	return Stats{
		Written: t.written.Load(), Spooled: t.spooled.Load(), Replayed: t.replayed.Load(),
		Resent: t.resent.Load(), SetAside: t.setAside.Load(), Failed: t.failed.Load(), Backlog: backlog,
	}
}
