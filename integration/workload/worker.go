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

// txParts is the number of rows that a transaction inserts, one at a time.
const txParts = 3

const longestDeadline = 4 * time.Second

type worker struct {
	*Run
	rand *rand.Rand
}

// timeout picks a few that end during a healthy call, many that end during a
// fault, and some that outlast it.
func (w worker) timeout() time.Duration {
	switch n := w.rand.IntN(100); {
	case n < 2: // each can cost a connect, which is dear on PostgreSQL
		return time.Duration(100+w.rand.IntN(3000)) * time.Microsecond
	case n < 75:
		return time.Duration(100+w.rand.IntN(400)) * time.Millisecond
	case n < 90:
		return time.Second
	}
	return longestDeadline
}

func pick[T any](r *rand.Rand, from []T) T { return from[r.IntN(len(from))] }

func (w worker) work(running context.Context) {
	for running.Err() == nil {
		switch n := w.rand.IntN(10); {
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
		default:
			w.log()
		}
		rest := time.Duration(w.rand.Int64N(int64(2 * w.opts.Pause)))
		if w.hurry.Load() {
			continue
		}
		select {
		case <-time.After(rest):
		case <-w.wake:
		case <-running.Done():
		}
	}
}

// call runs do until a deadline, or now and then until a cancel, and judges its error and its time.
func (w worker) call(parent context.Context, k kind, t target, do func(context.Context) error) error {
	return w.judged(parent, result{kind: k, alias: t.alias, view: t.name, cancelled: w.rand.IntN(6) == 0}, w.timeout(), do)
}

func (r *Run) judged(parent context.Context, c result, timeout time.Duration, do func(context.Context) error) error {
	c.began = time.Now()
	ctx, cancel := context.WithCancel(parent)
	defer cancel()
	if c.cancelled {
		defer time.AfterFunc(timeout, cancel).Stop()
	} else {
		ctx, cancel = context.WithDeadline(ctx, c.began.Add(timeout))
		defer cancel()
	}
	stalled := r.stalls.total()
	c.err = do(ctx)
	over := time.Since(c.began) - timeout
	c.expired, c.overrun = over >= 0, over-(r.stalls.total()-stalled)
	r.book.judge(c)
	return c.err
}

func (w worker) insert(ctx context.Context, exec execFunc, id, part int, literal bool) error {
	const insert = "insert into " + WritesTable + " (id, part) values "
	switch {
	case literal: // the drivers use another protocol without arguments
		return exec(ctx, fmt.Sprintf(insert+"(%d, %d)", id, part))
	case w.opts.Engine == dsn.Postgres:
		return exec(ctx, insert+"($1, $2)", id, part)
	}
	return exec(ctx, insert+"(?, ?)", id, part)
}

func (w worker) insertParts(ctx context.Context, exec execFunc, id int) error {
	for part := range txParts {
		if err := w.insert(ctx, exec, id, part, part == 1); err != nil {
			return err
		}
	}
	return nil
}

// write makes a single write, and reports whether it was acknowledged.
func (w worker) write(parent context.Context) (id int, ok bool) {
	t, literal := pick(w.rand, w.writers), w.rand.IntN(2) == 0
	k, exec := single, t.exec
	switch w.rand.IntN(6) {
	case 0:
		k, exec = onPinned, t.pinned
	case 1:
		exec = t.detour
	}
	id = w.book.open(k)
	err := w.call(parent, k, t, func(ctx context.Context) error { return w.insert(ctx, exec, id, 0, literal) })
	w.book.settle(id, outcomeOf(err, true))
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
		err := w.call(request, reading, target{view: view{name: "Bookmark"}}, func(ctx context.Context) (err error) {
			mark, err = pool.Bookmark(ctx)
			return err
		})
		if err != nil {
			return
		}
		if request, err = pool.ReadAfter(context.Background(), mark); err != nil {
			w.book.violate(Undocumented, "ReadAfter: %v", err)
			return
		}
	}
	if rows, ok := w.count(request, id, single); ok {
		w.book.judgeOwnRead(id, rows)
	}
}

var errChangedMind = errors.New("the caller rolls back")

func (w worker) transact() {
	id, t, keep := w.book.open(byHand), pick(w.rand, w.writers), w.rand.IntN(8) > 0
	committing := false
	err := w.call(context.Background(), byHand, t, func(ctx context.Context) error {
		tx, err := t.begin(ctx)
		if err != nil {
			return err
		}
		defer func() { _ = tx.rollback() }()
		if err := w.insertParts(ctx, tx.exec, id); err != nil {
			return err
		}
		if !keep {
			return errChangedMind
		}
		committing = true
		return tx.commit()
	})
	w.book.settle(id, outcomeOf(err, committing && (w.reg == nil || errors.Is(err, failover.ErrTxUnknown))))
}

func (w worker) transactInTx() {
	t := pick(w.rand, w.writers)
	if t.inTx == nil {
		return
	}
	id := w.book.open(managed)
	err := w.call(context.Background(), managed, t, func(ctx context.Context) error {
		return t.inTx(ctx, func(exec execFunc) error { return w.insertParts(ctx, exec, id) })
	})
	w.book.settle(id, outcomeOf(err, errors.Is(err, failover.ErrTxUnknown)))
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
func (w worker) count(parent context.Context, id int, k kind) (rows int, ok bool) {
	t := pick(w.rand, w.readers)
	query := "select ?, count(*) from " + WritesTable + " where id = ?"
	if w.opts.Engine == dsn.Postgres {
		query = "select $1::bigint, count(*) from " + WritesTable + " where id = $2"
	}
	var echo int
	err := w.call(parent, reading, t, func(ctx context.Context) error { return t.queryRow(ctx, query, id, id).Scan(&echo, &rows) })
	if err == nil {
		w.book.judgeRead(id, k, echo, rows)
	}
	return rows, err == nil
}

// log leaves the entry's ID to the trail, so that the table's key cannot hide
// an entry that was stored under two.
func (w worker) log() {
	if w.trail == nil {
		return
	}
	id, logger := w.book.open(entry), pick(w.rand, w.loggers)
	err := w.call(context.Background(), entry, target{view: view{name: "the trail"}}, func(ctx context.Context) error {
		return logger.Log(ctx, audit.Entry{Actor: "workload", Action: "write", Resource: strconv.Itoa(id), Outcome: "ok"})
	})
	w.book.settle(id, outcomeOf(err, true))
}
