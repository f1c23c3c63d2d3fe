package main

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/task"
)

const (
	deadline = 30 * time.Second
	// pauseAfterFailure keeps a caller of the plain driver from spinning while there is no primary.
	pauseAfterFailure = 10 * time.Millisecond
	// patience bounds the waits for something that must happen.
	patience = time.Minute
)

// Order is the parent row. Its name is that of the call, and has no unique key, so that a
// write made twice would show.
type Order struct {
	ID        int64
	Name      string
	CreatedAt time.Time
	Items     []Item
}

// Item is the child row. GORM inserts it as an upsert, with the key that it has read from its order.
type Item struct {
	ID      int64
	OrderID int64
	Name    string
}

// record is what the callers of one contender have been told.
type record struct {
	serial atomic.Int64

	mu       sync.Mutex
	calls    []call
	failures map[string]int
}

// numbers matches the ports, keys and times that make two errors of one kind differ.
var numbers = regexp.MustCompile(`\d+(\.\d+)*`)

func (r *record) add(c call, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.calls = append(r.calls, c)
	if err == nil {
		return
	}
	if r.failures == nil {
		r.failures = map[string]int{}
	}
	r.failures[numbers.ReplaceAllString(err.Error(), "N")]++
}

// create makes one call, and never retries it.
func (cl *client) create(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, deadline)
	defer cancel()
	name := fmt.Sprint("call-", cl.record.serial.Add(1))
	order := Order{Name: name, Items: []Item{{Name: name}}}
	err := cl.orm.WithContext(ctx).Create(&order).Error
	cl.record.add(call{name: name, told: cl.contender.meaningOf(err), orderID: order.ID, itemID: order.Items[0].ID}, err)
	return err
}

// meaningOf returns what the outcome of a call tells its caller.
func (c contender) meaningOf(err error) answer {
	switch {
	case err == nil:
		return stored
	case !c.ours():
		return inDoubt // the plain driver's errors promise nothing
	case errors.Is(err, failover.ErrRolledBack):
		return notStored
	case errors.Is(err, failover.ErrTxUnknown), errors.Is(err, context.DeadlineExceeded):
		return inDoubt
	}
	return notStored
}

// load is callers who each make one call after another.
type load struct {
	// stop lets the calls under way finish. It may be called again.
	stop func()
	// successes has a count for each caller.
	successes []atomic.Int64
}

// startLoad starts so many callers on each of the clients.
func startLoad(ctx context.Context, callers int, clients ...*client) *load {
	var stopped atomic.Bool
	var wg sync.WaitGroup
	l := &load{stop: func() { stopped.Store(true); wg.Wait() }, successes: make([]atomic.Int64, callers*len(clients))}
	for i := range l.successes {
		wg.Go(func() {
			for !stopped.Load() && ctx.Err() == nil {
				if clients[i/callers].create(ctx) == nil {
					l.successes[i].Add(1)
				} else {
					time.Sleep(pauseAfterFailure)
				}
			}
		})
	}
	return l
}

// awaitProgress returns when each caller has succeeded in a call that it began after now.
func (l *load) awaitProgress(ctx context.Context) error {
	goals := make([]int64, len(l.successes))
	for i := range goals {
		goals[i] = l.successes[i].Load() + 2 // the first may be under way already
	}
	for i, goal := range goals {
		if err := await(ctx, "every caller to succeed", func() bool { return l.successes[i].Load() >= goal }); err != nil {
			return err
		}
	}
	return nil
}

func await(ctx context.Context, what string, holds func() bool) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for !holds() {
		if err := task.Sleep(ctx, 5*time.Millisecond); err != nil {
			return fmt.Errorf("waiting for %s: %w", what, err)
		}
	}
	return nil
}
