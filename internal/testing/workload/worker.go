package workload

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strconv"
	"time"

	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/pool"
)

const longestDeadline = 4 * time.Second

type worker struct {
	*Run
	rand *rand.Rand
	// staged is true if a test holds its transaction open. It then waits long, and never rolls back.
	staged bool
}

// timeout picks a few that end during a healthy call, many that end during a
// fault, and some that outlast it. Zero is none.
func (w worker) timeout() time.Duration {
	switch n := w.rand.IntN(100); {
	case w.staged:
		return time.Minute
	case n < 2: // each can cost a connect, which is dear on PostgreSQL
		return time.Duration(100+w.rand.IntN(3000)) * time.Microsecond
	case n < 75:
		return time.Duration(100+w.rand.IntN(400)) * time.Millisecond
	case n < 90:
		return time.Second
	case n < 94 && w.opts.Virtual:
		return 0
	}
	return longestDeadline
}

func pick[T any](r *rand.Rand, from []T) T { return from[r.IntN(len(from))] }

func (w worker) work(running context.Context) {
	for running.Err() == nil {
		switch n := w.rand.IntN(12); {
		case n < 2:
			w.write(context.Background())
		case n < 3:
			w.writeAndRead()
		case n < 5:
			w.transact()
		case n < 7:
			w.transactInTx()
		case n < 9:
			w.read()
		case n < 10:
			w.log()
		case w.reg == nil: // only a registry replays
		case n < 11:
			_ = w.transfer(uint8(w.rand.IntN(accounts)), w.pause()) // the ledger has the error
		default:
			w.addFamilyWithPause()
		}
		rest := 1 + time.Duration(w.rand.Int64N(int64(2*w.opts.Pause)))
		if w.hurry.Load() {
			rest = 50 * time.Microsecond // a call that fails at once takes no virtual time
		}
		select {
		case <-time.After(rest):
		case <-w.wake:
		case <-running.Done():
		}
	}
}

// call runs do until a deadline, or now and then until a cancel, and judges its error and its time.
func (w worker) call(parent context.Context, c Call, do func(context.Context) error) error {
	c.cancelled, c.Timeout = w.rand.IntN(6) == 0, w.timeout()
	return w.judged(parent, c, do)
}

func (r *Run) judged(ctx context.Context, c Call, do func(context.Context) error) error {
	c.Began = time.Now()
	cancel := func() {}
	switch {
	case c.Timeout == 0:
	case c.cancelled:
		ctx, cancel = context.WithCancel(ctx)
		defer time.AfterFunc(c.Timeout, cancel).Stop()
	default:
		ctx, cancel = context.WithDeadline(ctx, c.Began.Add(c.Timeout))
	}
	defer cancel()
	stalled := r.stalls.total()
	c.Err = do(ctx)
	if over := time.Since(c.Began) - c.Timeout; c.Timeout > 0 {
		c.expired, c.overrun = over >= 0, over-(r.stalls.total()-stalled)
	}
	r.book.judge(c)
	return c.Err
}

func (w worker) insert(ctx context.Context, exec execFunc, id, part int, literal bool) error {
	const insert = "insert into " + WritesTable + " (id, part) values "
	if literal { // the drivers use another protocol without arguments
		return exec(ctx, fmt.Sprintf(insert+"(%d, %d)", id, part))
	}
	return exec(ctx, w.byEngine(insert+"($1, $2)", insert+"(?, ?)"), id, part)
}

func (w worker) byEngine(postgres, mySQL string) string {
	if w.opts.Engine == dsn.Postgres {
		return postgres
	}
	return mySQL
}

// keeping returns an exec for an insert, which stores the generated key.
func (w worker) keeping(key *int64, q querier) execFunc {
	return func(ctx context.Context, insert string, args ...any) (err error) {
		if w.opts.Engine == dsn.Postgres {
			return q.queryRow(ctx, insert+" returning n", args...).Scan(key)
		}
		*key, err = q.lastID(ctx, insert, args...)
		return err
	}
}

// write makes a single write, and reports whether it was acknowledged.
func (w worker) write(parent context.Context) (id int, ok bool) {
	t, literal := pick(w.rand, w.writers), w.rand.IntN(2) == 0
	k, exec, key := single, t.exec, int64(0)
	switch w.rand.IntN(6) {
	case 0:
		k, exec = onPinned, t.pinned
	case 1:
		exec = t.detour
	case 2:
		exec = w.keeping(&key, t.querier)
	}
	id = w.book.open(record{kind: k})
	err := w.call(parent, t.call(k, id), func(ctx context.Context) error { return w.insert(ctx, exec, id, 0, literal) })
	if w.book.settle(id, outcomeOf(err, true)); err == nil {
		w.book.noteKeys(id, key, 0)
	}
	return id, err == nil
}

// writeAndRead reads a write back from a reader, in the same request or with a bookmark.
func (w worker) writeAndRead() {
	request := pool.ReadYourWrites(context.Background())
	id, ok := w.write(request)
	if !ok || w.reg == nil {
		return
	}
	if w.rand.IntN(2) == 0 {
		var mark string
		err := w.call(request, Call{Write: id, kind: reading, view: "Bookmark"}, func(ctx context.Context) (err error) {
			mark, err = pool.Bookmark(ctx)
			return err
		})
		if err != nil {
			return
		}
		if request, err = pool.ReadAfter(context.Background(), mark); err != nil {
			w.book.violate(Violation{Rule: Undocumented}, "ReadAfter: %v", err)
			return
		}
	}
	if read, rows := w.count(request, id, single); read.Err == nil {
		w.book.judgeOwnRead(read, rows)
	}
}

// outcomeOf says what a caller may conclude from err.
func outcomeOf(err error, mayHaveRun bool) outcome {
	switch {
	case err == nil:
		return acknowledged
	case pool.SafeToRetry(err):
		return safeToRetry
	case mayHaveRun && !errors.Is(err, failover.ErrRolledBack):
		return inDoubt
	}
	return rolledBack
}

// read counts the rows of a recent write.
func (w worker) read() {
	if id, k, ok := w.book.recent(w.rand.IntN(2 * workers)); ok {
		w.count(context.Background(), id, k)
	}
}

// count asks a reader for the rows of a write. The server repeats the id, which
// shows an answer that was meant for another call.
func (w worker) count(parent context.Context, id int, k kind) (read Call, rows int) {
	t := pick(w.rand, w.readers)
	read = t.call(reading, id)
	read.Began = time.Now()
	query := "select ?, count(*) from " + WritesTable + " where id = ?"
	if w.opts.Engine == dsn.Postgres {
		query = "select $1::bigint, count(*) from " + WritesTable + " where id = $2"
	}
	var echo int
	read.Err = w.call(parent, read, func(ctx context.Context) error { return t.queryRow(ctx, query, id, id).Scan(&echo, &rows) })
	if read.Err == nil {
		w.book.judgeRead(read, k, echo, rows)
	}
	return read, rows
}

// log leaves the entry's ID to the trail, so that the table's key cannot hide
// an entry that was stored under two.
func (w worker) log() {
	if w.trail == nil {
		return
	}
	id, logger := w.book.open(record{kind: entry}), pick(w.rand, w.loggers)
	err := w.call(context.Background(), Call{Write: id, kind: entry, view: "the trail"}, func(ctx context.Context) error {
		return logger.Log(ctx, audit.Entry{Actor: "workload", Action: "write", Resource: strconv.Itoa(id), Outcome: "ok"})
	})
	w.book.settle(id, outcomeOf(err, true))
}
