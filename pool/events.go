package pool

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/wiring/event"
)

const (
	subscriberQueue = 2048
	recentEvents    = 100
	// flushGrace is how long Close still waits for subscribers once its context has ended.
	flushGrace = 50 * time.Millisecond
)

// EventKind says what an [Event] is about. Its text is the name of its constant
// in the form "writer-changed". Later releases may add kinds.
type EventKind string

// The kinds of event.
const (
	// EventTripped and EventCleared: an alias entered or left fail-fast mode.
	EventTripped = EventKind(event.Tripped)
	EventCleared = EventKind(event.Cleared)
	// EventWriterChanged: Host is the new writer.
	EventWriterChanged = EventKind(event.WriterChanged)
	// EventHostDown: a host is dead or refuses connections. EventHostUp: it is back.
	EventHostDown = EventKind(event.HostDown)
	EventHostUp   = EventKind(event.HostUp)
	// EventTwoWriters: Host accepts writes, and gets none.
	EventTwoWriters = EventKind(event.TwoWriters)
	// EventWriterRevived: a host that was refused is now the writer, after
	// topology.revive_after or by [Registry.AcceptWriter].
	EventWriterRevived = EventKind(event.WriterRevived)
	// EventEFMAbort: the calls on a dead host were aborted.
	EventEFMAbort = EventKind(event.EFMAbort)
	// EventOverloaded: callers keep being turned away for lack of a connection, at Host
	// or at the max_conns of Alias. EventOverloadEnded: they are served again.
	EventOverloaded    = EventKind(event.Overloaded)
	EventOverloadEnded = EventKind(event.OverloadEnded)
	// EventStalled: calls hang on Host, which answers, and Message says why. EventStallEnded: they no longer do.
	EventStalled    = EventKind(event.Stalled)
	EventStallEnded = EventKind(event.StallEnded)
	// EventHeldTooLong: see [WithHoldWarning].
	EventHeldTooLong = EventKind(event.HeldTooLong)
	// EventReloaded: a new configuration is in force, or a pool was restarted.
	EventReloaded = EventKind(event.Reloaded)
	// EventWarning: a setting will not do what its author may expect, or something else needs a look.
	EventWarning = EventKind(event.Warning)
)

// Event is a change of state. No single call causes one.
type Event struct {
	Time time.Time
	Kind EventKind
	// Pool, Alias and Host are empty where they do not apply.
	Pool, Alias, Host string
	// IP is the address of Host, where the pool has looked its name up.
	IP      string
	Message string
	// Err is the cause, or nil.
	Err error
}

// Subscribe calls handle with each later event, in order and on a goroutine of
// its own, until cancel or Close is called. A subscriber that falls 2,048
// events behind misses the next ones. A panic in handle is logged.
func (r *Registry) Subscribe(handle func(Event)) (cancel func()) {
	return r.events.subscribe(handle)
}

// RecentEvents returns the last 100 events, oldest first.
func (r *Registry) RecentEvents() []Event {
	r.events.mu.Lock()
	defer r.events.mu.Unlock()
	return slices.Clone(r.events.recent)
}

// events keeps the monitors apart from user code, the logger's included.
type events struct {
	logger  *slog.Logger
	wg      sync.WaitGroup
	dropped atomic.Int64

	mu          sync.Mutex // guards the fields below
	subscribers map[chan Event]struct{}
	recent      []Event
}

func newEvents(logger *slog.Logger) *events {
	e := &events{logger: logger, subscribers: map[chan Event]struct{}{}}
	e.subscribe(e.log)
	return e
}

func (e *events) publish(pool string, news event.Event) {
	ev := Event{
		Time: time.Now(), Kind: EventKind(news.Kind), Pool: pool,
		Alias: news.Alias, Host: news.Host, IP: news.IP, Message: news.Message, Err: news.Err,
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.recent = append(e.recent[max(0, len(e.recent)-recentEvents+1):], ev)
	for queue := range e.subscribers {
		select {
		case queue <- ev:
		default:
			e.dropped.Add(1)
		}
	}
}

func (e *events) subscribe(handle func(Event)) (cancel func()) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.subscribers == nil {
		return func() {}
	}
	queue := make(chan Event, subscriberQueue)
	var cancelled atomic.Bool
	e.subscribers[queue] = struct{}{}
	e.wg.Go(func() {
		for ev := range queue {
			if !cancelled.Load() {
				e.deliver(handle, ev)
			}
		}
	})
	return func() {
		cancelled.Store(true)
		e.mu.Lock()
		defer e.mu.Unlock()
		if _, ok := e.subscribers[queue]; ok {
			delete(e.subscribers, queue)
			close(queue)
		}
	}
}

func (e *events) deliver(handle func(Event), ev Event) {
	defer func() {
		if p := recover(); p != nil {
			defer func() { _ = recover() }() // the logger may be the one that panics
			e.logger.Error("standfast: an event subscriber panicked", "event", ev.Kind, "panic", fmt.Sprint(p))
		}
	}()
	handle(ev)
}

func (e *events) log(ev Event) {
	attrs := []slog.Attr{slog.String("event", string(ev.Kind))}
	for _, attr := range []slog.Attr{slog.String("pool", ev.Pool), slog.String("alias", ev.Alias), slog.String("host", ev.Host), slog.String("ip", ev.IP)} {
		if attr.Value.String() != "" {
			attrs = append(attrs, attr)
		}
	}
	if ev.Err != nil {
		attrs = append(attrs, slog.String("error", ev.Err.Error()))
	}
	e.logger.LogAttrs(context.Background(), event.Kind(ev.Kind).Level(), "standfast: "+ev.Message, attrs...)
}

// close delivers what is queued, but does not wait long for a stuck subscriber.
func (e *events) close(ctx context.Context) {
	e.mu.Lock()
	for queue := range e.subscribers {
		close(queue)
	}
	e.subscribers = nil
	e.mu.Unlock()
	done := make(chan struct{})
	go func() {
		e.wg.Wait()
		close(done)
	}()
	select {
	case <-done:
	case <-time.After(stragglerGrace):
	case <-ctx.Done():
		select {
		case <-done:
		case <-time.After(flushGrace):
		}
	}
}
