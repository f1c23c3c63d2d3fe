package engine

import "context"

// task is a function that runs in the background. Its result may be read once done is closed.
type task[T any] struct {
	done   chan struct{}
	cancel context.CancelFunc
	result T
}

func startTask[T any](ctx context.Context, run func(context.Context) T) *task[T] {
	ctx, cancel := context.WithCancel(ctx)
	t := &task[T]{done: make(chan struct{}), cancel: cancel}
	go func() {
		defer close(t.done)
		defer cancel()
		t.result = run(ctx)
	}()
	return t
}

// stop cancels the task, waits for it, and returns its result.
func (t *task[T]) stop() T {
	t.cancel()
	<-t.done
	return t.result
}

// chore is background work that outlasts the call which starts it, one run at a time.
type chore struct{ running *task[struct{}] }

func (c *chore) idle() bool {
	if c.running == nil {
		return true
	}
	select {
	case <-c.running.done:
		return true
	default:
		return false
	}
}

// start may be called only while the chore is idle.
func (c *chore) start(run func(context.Context)) {
	c.running = startTask(context.Background(), func(ctx context.Context) struct{} {
		run(ctx)
		return struct{}{}
	})
}

func (c *chore) stop() {
	if c.running != nil {
		c.running.stop()
	}
}
