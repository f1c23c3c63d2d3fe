package main

import (
	"cmp"
	"fmt"
	"sync"
	"time"

	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/pool"
)

const (
	tick    = 500 * time.Millisecond
	columns = 80
)

// timeline prints a row for each tick, and the events between the rows.
type timeline struct {
	out   *screen
	svc   *service
	names map[string]string // of the hosts, by address
	began time.Time
	last  audit.Stats
}

func newTimeline(out *screen, svc *service, names map[string]string) *timeline {
	return &timeline{out: out, svc: svc, names: names, began: time.Now()}
}

// start prints until stop is called. Call that after the traffic has ended, so that
// the rows count every call.
func (t *timeline) start() (stop func()) {
	t.out.line(plain, "")
	t.out.line(bold, "              | Orders                      | ISCoreAudit")
	t.out.line(bold, "  time writer |   ok failed waiting slowest | gate    table file backlog slowest")
	unsubscribe := t.svc.reg.Subscribe(t.event)
	done := make(chan struct{})
	var wg sync.WaitGroup
	wg.Go(func() {
		ticker := time.NewTicker(tick)
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
				t.row()
			case <-done:
				return
			}
		}
	})
	return func() {
		unsubscribe()
		close(done)
		wg.Wait()
		t.row()
	}
}

func (t *timeline) clock() string { return fmt.Sprintf("%5.1fs", time.Since(t.began).Seconds()) }

// announce says what is being done to the servers.
func (t *timeline) announce(text string) { t.out.line(bold, t.clock()+" >> "+text) }

func (t *timeline) event(e pool.Event) {
	text := fmt.Sprintf("%s    event: %s %s", t.clock(), e.Kind, cmp.Or(t.names[e.Host], e.Alias))
	t.out.line(cyan, text[:min(len(text), columns)])
}

func (t *timeline) row() {
	orders, logs, now := t.svc.orderCalls.read(), t.svc.logCalls.read(), t.svc.trail.Stats()
	writer := t.out.paint(red, "none  ")
	if name, ok := t.names[t.svc.writer()]; ok {
		writer = fmt.Sprintf("%-6s", name)
	}
	gate := t.out.paint(green, "open   ")
	if t.svc.audits.Tripped() {
		gate = t.out.paint(red, "TRIPPED")
	}
	t.out.line(plain, t.clock()+" "+writer+" |"+
		t.number(5, green, orders.ok)+t.number(7, red, orders.failed)+t.number(8, yellow, orders.waiting)+t.latency(orders.slowest)+
		" | "+gate+
		t.number(6, green, int(now.Written-t.last.Written))+t.number(5, yellow, int(now.Spooled-t.last.Spooled))+
		t.number(8, yellow, int(now.Backlog))+t.latency(logs.slowest))
	t.last = now
}

func (t *timeline) number(width int, st style, n int) string {
	if n == 0 {
		return t.out.paint(faint, fmt.Sprintf("%*s", width, "."))
	}
	return t.out.paint(st, fmt.Sprintf("%*d", width, n))
}

func (t *timeline) latency(d time.Duration) string {
	switch {
	case d == 0:
		return t.number(8, plain, 0)
	case d < time.Second:
		return fmt.Sprintf("%6.1fms", d.Seconds()*1000)
	default:
		return t.out.paint(yellow, fmt.Sprintf("%7.1fs", d.Seconds()))
	}
}
