package pool

import (
	"context"
	"errors"
	"time"

	"github.com/standfast-db/standfast/internal/config/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/task"
)

const (
	// A job starts no round after upkeepJobLimit. A round is cut off after upkeepRoundLimit.
	upkeepJobLimit, upkeepRoundLimit = time.Minute, 30 * time.Second
	// upkeepPause follows a failure, and doubles with each further one in a row.
	upkeepPause = 100 * time.Millisecond
	// The job waits upkeepIdleWait for a connection that looked idle, and upkeepQueueWait for a busy one.
	upkeepIdleWait, upkeepQueueWait = 100 * time.Millisecond, 5 * time.Second
	// A connection of the job's own stays open for upkeepLinger after a round. Every upkeepPoll the
	// job looks whether callers need its place on the server.
	upkeepLinger, upkeepPoll = 5 * time.Second, 50 * time.Millisecond
	// upkeepGrace is how long a closing pool lets a round go on. Without it, processes that write
	// once and exit would never sweep.
	upkeepGrace = 100 * time.Millisecond
)

var (
	errNoHostForUpkeep = errors.New("no host accepts writes")
	errUpkeepCutOff    = errors.New("the upkeep of the commit table was cut off")
)

// commitUpkeep keeps a cluster's commit table small, on a goroutine of its own. A commit that
// leaves work starts a job, which makes rounds of Table.Upkeep until none is left.
//
// Its methods take two contexts. The end of ctx cuts a round off. The end of patience only ends
// the waits between rounds.
type commitUpkeep struct {
	cluster     *cluster
	worker      *task.Job
	endPatience context.CancelFunc
	// noConnectUntil is set when the job could not open a connection of its own.
	noConnectUntil time.Time
}

func startCommitUpkeep(c *cluster) *commitUpkeep {
	patience, endPatience := context.WithCancel(context.Background())
	u := &commitUpkeep{cluster: c, endPatience: endPatience}
	u.worker = task.StartJob(func(ctx context.Context) {
		for open := true; open; open = patience.Err() == nil {
			select {
			case <-c.commits.UpkeepDue():
			case <-patience.Done():
			}
			u.job(ctx, patience)
		}
	})
	return u
}

// stop returns once the goroutine has ended. Closing abort cuts the grace short.
func (u *commitUpkeep) stop(abort <-chan struct{}) {
	u.endPatience()
	select {
	case <-u.worker.Done():
	case <-abort:
	case <-time.After(upkeepGrace):
	}
	u.worker.Stop()
}

func (u *commitUpkeep) job(ctx, patience context.Context) {
	patience, cancel := context.WithTimeout(patience, upkeepJobLimit)
	defer cancel()
	for pause := upkeepPause; u.cluster.commits.NeedsUpkeep(); {
		if u.onWriter(ctx, patience) == nil {
			pause = upkeepPause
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
func (u *commitUpkeep) onWriter(ctx, patience context.Context) error {
	router := u.cluster.toWriter.router
	r := router.Route()
	if !r.Ready() {
		return errNoHostForUpkeep
	}
	writer := router.Pick(r)
	if writer.Stats().Idle > 1 {
		if err := u.onPooled(ctx, patience, writer, upkeepIdleWait); !errors.Is(err, hostpool.ErrReroute) {
			return err
		}
	}
	if !time.Now().Before(u.noConnectUntil) && !u.callersAwaitConnect(writer) {
		if opened, err := u.onOwn(ctx, patience, writer); opened {
			return err
		}
		u.noConnectUntil = time.Now().Add(upkeepJobLimit)
	}
	return u.onPooled(ctx, patience, writer, upkeepQueueWait)
}

// callersAwaitConnect reports whether callers wait although the pool may open more connections.
// The job's own could be the reason, by taking the last place on the server or in a pooler.
func (u *commitUpkeep) callersAwaitConnect(writer *hostpool.Pool) bool {
	stats := writer.Stats()
	return stats.Waiting > 0 && len(stats.Holders)+stats.Idle < u.cluster.limits().MaxConns
}

// onPooled makes one round on a connection of the pool. It returns hostpool.ErrReroute if it gets none in time.
func (u *commitUpkeep) onPooled(ctx, patience context.Context, writer *hostpool.Pool, wait time.Duration) error {
	// It leaves the queue by a reroute, as a timeout would be reported as an overload.
	patience, cancel := context.WithTimeout(patience, wait)
	defer cancel()
	defer context.AfterFunc(patience, writer.Reroute)()
	now := time.Now()
	conn, err := writer.Acquire(ctx, upkeepBorrower{u.cluster, patience}, now, now.Add(upkeepJobLimit))
	if err != nil {
		return err
	}
	defer conn.Release()
	return u.round(ctx, &conn.Link)
}

// onOwn opens a connection that takes no slot, and makes rounds on it for as long as they keep coming.
func (u *commitUpkeep) onOwn(ctx, patience context.Context, writer *hostpool.Pool) (opened bool, err error) {
	err = writer.RunAside(ctx, func(link *engine.Link) error {
		opened = true
		for {
			if err := u.round(ctx, link); err != nil || !link.Reusable() || !u.linger(patience, writer) {
				return err
			}
		}
	})
	return opened, err
}

// linger waits for more work, and reports whether the job's own connection is to do it.
func (u *commitUpkeep) linger(patience context.Context, writer *hostpool.Pool) bool {
	table, until := u.cluster.commits, time.Now().Add(upkeepLinger)
	for patience.Err() == nil && time.Now().Before(until) && u.cluster.toWriter.router.Route().Has(writer) && !u.callersAwaitConnect(writer) {
		if table.NeedsUpkeep() {
			return true
		}
		select {
		case <-table.UpkeepDue():
		case <-patience.Done():
		case <-time.After(upkeepPoll):
		}
	}
	return false
}

// round is cut off by closing the socket. A cancel would make Close wait for the server.
func (u *commitUpkeep) round(ctx context.Context, link *engine.Link) error {
	limited, cancel := context.WithTimeout(ctx, upkeepRoundLimit)
	defer cancel()
	defer context.AfterFunc(limited, func() { link.Transport.Abort(errUpkeepCutOff) })()
	return u.cluster.commits.Upkeep(context.WithoutCancel(ctx), link)
}

// upkeepBorrower is the job in a host's queue. Its name is no alias's, so it is never lent a
// connection with session state.
type upkeepBorrower struct {
	cluster  *cluster
	patience context.Context
}

func (upkeepBorrower) Name() string { return "the upkeep of the commit table" }

func (b upkeepBorrower) CanUse(p *hostpool.Pool) bool {
	return b.patience.Err() == nil && b.cluster.toWriter.router.Route().Has(p)
}

func (upkeepBorrower) Waited(context.Context, dsn.Addr, time.Time, bool) {}
