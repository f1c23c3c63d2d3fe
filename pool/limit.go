package pool

import (
	"context"
	"fmt"
	"sync"
	"time"
)

// limit is the cap on the connections of one alias.
type limit struct {
	mu    sync.Mutex // guards the fields below
	taken int
	queue queue
}

// take returns a granted grant once the alias is below its cap.
func (l *limit) take(ctx context.Context, b *binding, deadline time.Time) grant {
	l.mu.Lock()
	switch {
	case !b.open(), deadline.IsZero() && l.taken >= b.cfg.MaxConns:
		l.mu.Unlock()
		return grant{}
	case l.taken < b.cfg.MaxConns:
		l.taken++
		l.mu.Unlock()
		return grant{granted: true}
	}
	w := l.queue.push(b, time.Now())
	l.mu.Unlock()
	return l.queue.wait(ctx, w, deadline, &l.mu, func() time.Duration {
		why := fmt.Errorf("%w: the alias itself holds the %d connections that its max_conns allows", ErrBusy, b.cfg.MaxConns)
		l.queue.answer(w, grant{err: b.gaveUp(ctx, w.since, why)})
		return 0
	})
}

func (l *limit) give() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if w := l.queue.head; w != nil && l.taken <= w.binding.cfg.MaxConns {
		l.queue.answer(w, grant{granted: true})
		return
	}
	l.taken--
}

// evict sends back the waiters who are no longer waiting for the cap alone.
func (l *limit) evict() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.queue.answerAll(grant{}, func(w *waiter) bool { return !w.binding.open() })
}

func (l *limit) waiting() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.queue.len
}
