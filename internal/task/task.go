// Package task runs a function in the background, for an owner who can stop it. It also
// has the pause that a context can cut short.
package task

import "context"

// Task is one run of a function. A nil *Task has never started: it is not running,
// and Stop returns the zero T.
type Task[T any] struct {
	done   chan struct{}
	cancel context.CancelFunc
	result T
}

// Start calls run on a goroutine of its own.
func Start[T any](ctx context.Context, run func(context.Context) T) *Task[T] {
	ctx, cancel := context.WithCancel(ctx)
	t := &Task[T]{done: make(chan struct{}), cancel: cancel}
	go func() {
		defer close(t.done)
		defer cancel()
		t.result = run(ctx)
	}()
	return t
}

// Job is a Task that has no result.
type Job = Task[struct{}]

// StartJob starts a Job that ends only by itself or through Stop.
func StartJob(run func(context.Context)) *Job {
	return Start(context.Background(), func(ctx context.Context) struct{} {
		run(ctx)
		return struct{}{}
	})
}

// Done is closed once the function has returned.
func (t *Task[T]) Done() <-chan struct{} { return t.done }

// Running reports whether the function has yet to return.
func (t *Task[T]) Running() bool {
	if t == nil {
		return false
	}
	select {
	case <-t.done:
		return false
	default:
		return true
	}
}

// Wait returns the function's result.
func (t *Task[T]) Wait() T {
	<-t.done
	return t.result
}

// Stop cancels the function's context, and returns its result.
func (t *Task[T]) Stop() (result T) {
	if t == nil {
		return result
	}
	t.cancel()
	return t.Wait()
}
