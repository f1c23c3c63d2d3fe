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

func (t *task[T]) finished() bool {
	select {
	case <-t.done:
		return true
	default:
		return false
	}
}

// stop cancels the task, waits for it, and returns its result.
func (t *task[T]) stop() T {
	t.cancel()
	<-t.done
	return t.result
}
