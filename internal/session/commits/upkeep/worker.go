// Package upkeep keeps a commit table small in the background, so that no caller waits for that.
// It finds a connection for each round of [commits.Table.Upkeep].
package upkeep

import (
	"context"
	"errors"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/session/commits"
	"github.com/standfast-db/standfast/internal/task"
)

const (
	// A job starts no round after jobLimit. A round is cut off after roundLimit.
	jobLimit, roundLimit = time.Minute, 30 * time.Second
	// firstPause follows a failure, and doubles with each further one in a row.
	firstPause = 100 * time.Millisecond
	// The job waits idleWait for a connection that looked idle, and queueWait for a busy one.
	idleWait, queueWait = 100 * time.Millisecond, 5 * time.Second
	// A connection of the job's own stays open for lingerFor after a round. Every lingerPoll the
	// job looks whether callers need its place on the server.
	lingerFor, lingerPoll = 5 * time.Second, 50 * time.Millisecond
	// closeGrace is how long a closing pool lets a round go on. Without it, processes that write
	// once and exit would never sweep.
	closeGrace = 100 * time.Millisecond
)

var (
	errNoWriter = errors.New("no host accepts writes")
	errCutOff   = errors.New("the upkeep of the commit table was cut off")
)

// Pool is the pool alias that has the table.
type Pool interface {
	// Writer returns nil while there is none.
	Writer() *hostpool.Pool
	MaxConns() int
}

// Worker keeps a commit table small, on a goroutine of its own. A commit that
// leaves work starts a job, which makes rounds of Table.Upkeep until none is left.
//
// Its methods take two contexts. The end of ctx cuts a round off. The end of patience only ends
// the waits between rounds.
type Worker struct {
	table       *commits.Table
	pool        Pool
	goroutine   *task.Job
	endPatience context.CancelFunc
	// noConnectUntil is set when the job could not open a connection of its own.
	noConnectUntil time.Time
}

// Start returns a Worker that waits for work, and must be stopped.
func Start(table *commits.Table, pool Pool) *Worker {
	patience, endPatience := context.WithCancel(context.Background())
	w := &Worker{table: table, pool: pool, endPatience: endPatience}
	w.goroutine = task.StartJob(func(ctx context.Context) {
		for open := true; open; open = patience.Err() == nil {
			select {
			case <-table.UpkeepDue():
			case <-patience.Done():
			}
			w.job(ctx, patience)
		}
	})
	return w
}

// Stop returns once the goroutine has ended. Closing abort cuts the grace short.
func (w *Worker) Stop(abort <-chan struct{}) {
	w.endPatience()
	select {
	case <-w.goroutine.Done():
	case <-abort:
	case <-time.After(closeGrace):
	}
	w.goroutine.Stop()
}

func (w *Worker) job(ctx, patience context.Context) {
	patience, cancel := context.WithTimeout(patience, jobLimit)
	defer cancel()
	for pause := firstPause; w.table.NeedsUpkeep(); {
		if w.onWriter(ctx, patience) == nil {
			pause = firstPause
		} else if task.Sleep(patience, pause) == nil {
			pause *= 2
		}
		if patience.Err() != nil {
			return
		}
	}
}

// onWriter makes rounds on the connection that callers will miss least: an idle one if that leaves
// them another, or else one beside the pool. If the server has no room for that, it queues.
func (w *Worker) onWriter(ctx, patience context.Context) error {
	writer := w.pool.Writer()
	if writer == nil {
		return errNoWriter
	}
	if writer.Stats().Idle > 1 {
		if err := w.onPooled(ctx, patience, writer, idleWait); !errors.Is(err, hostpool.ErrReroute) {
			return err
		}
	}
	if !time.Now().Before(w.noConnectUntil) && !w.callersAwaitConnect(writer) {
		if opened, err := w.onOwn(ctx, patience, writer); opened {
			return err
		}
		w.noConnectUntil = time.Now().Add(jobLimit)
	}
	return w.onPooled(ctx, patience, writer, queueWait)
}

// callersAwaitConnect reports whether callers wait although the pool may open more connections.
// The job's own could be the reason, by taking the last place on the server or in a pooler.
func (w *Worker) callersAwaitConnect(writer *hostpool.Pool) bool {
	stats := writer.Stats()
	return stats.Waiting > 0 && len(stats.Holders)+stats.Idle < w.pool.MaxConns()
}

// onPooled makes one round on a connection of the pool. It returns hostpool.ErrReroute if it gets none in time.
func (w *Worker) onPooled(ctx, patience context.Context, writer *hostpool.Pool, wait time.Duration) error {
	// It leaves the queue by a reroute, as a timeout would be reported as an overload.
	patience, cancel := context.WithTimeout(patience, wait)
	defer cancel()
	defer context.AfterFunc(patience, writer.Reroute)()
	now := time.Now()
	conn, err := writer.Acquire(ctx, borrower{w.pool, patience}, now, now.Add(jobLimit))
	if err != nil {
		return err
	}
	defer conn.Release()
	return w.round(ctx, &conn.Link)
}

// onOwn opens a connection that takes no slot, and makes rounds on it for as long as they keep coming.
func (w *Worker) onOwn(ctx, patience context.Context, writer *hostpool.Pool) (opened bool, err error) {
	err = writer.RunInBackground(ctx, func(link *engine.Link) error {
		opened = true
		for {
			if err := w.round(ctx, link); err != nil || !link.Reusable() || !w.linger(patience, writer) {
				return err
			}
		}
	})
	return opened, err
}

// linger waits for more work, and reports whether the job's own connection is to do it.
func (w *Worker) linger(patience context.Context, writer *hostpool.Pool) bool {
	until := time.Now().Add(lingerFor)
	for patience.Err() == nil && time.Now().Before(until) && w.pool.Writer() == writer && !w.callersAwaitConnect(writer) {
		if w.table.NeedsUpkeep() {
			return true
		}
		select {
		case <-w.table.UpkeepDue():
		case <-patience.Done():
		case <-time.After(lingerPoll):
		}
	}
	return false
}

// round is cut off by closing the socket. A cancel would make Close wait for the server.
func (w *Worker) round(ctx context.Context, link *engine.Link) error {
	limited, cancel := context.WithTimeout(ctx, roundLimit)
	defer cancel()
	defer context.AfterFunc(limited, func() { link.Transport.Abort(errCutOff) })()
	return w.table.Upkeep(context.WithoutCancel(ctx), link)
}

// borrower is the job in a host's queue. Its name is no alias's, so it is never lent a
// connection with session state.
type borrower struct {
	pool     Pool
	patience context.Context
}

func (borrower) Name() string { return "the upkeep of the commit table" }

func (b borrower) CanUse(p *hostpool.Pool) bool {
	return b.patience.Err() == nil && b.pool.Writer() == p
}

func (borrower) Waited(context.Context, dsn.Addr, time.Time, bool) {}
