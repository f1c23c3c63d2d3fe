package topology

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/event"
)

// maxMarks bounds the history of the writer's position.
const maxMarks = 256

// ledger remembers when the writer was first seen at each position of its log. A
// reader is as late as the oldest mark that it has not reached. So an idle writer
// makes nobody late, and no two clocks are compared.
type ledger struct {
	of     *member
	report engine.Report
	marks  []mark
	seenAt time.Time // lag stops growing when the writer stops answering
}

type mark struct {
	position uint64
	at       time.Time
}

func (l *ledger) note(w *member, position uint64, now time.Time, keep time.Duration) {
	if l.of != w || l.report != w.report {
		*l = ledger{of: w, report: w.report}
	}
	l.seenAt = now
	n := len(l.marks)
	if n > 0 && (position <= l.marks[n-1].position || now.Sub(l.marks[n-1].at) < keep/(maxMarks/2)) {
		return
	}
	l.marks = append(l.marks[max(0, n-maxMarks+1):], mark{position, now})
}

// lag is for a reader that was asked at the given time.
func (l *ledger) lag(p engine.Progress, asked time.Time) time.Duration {
	i := slices.IndexFunc(l.marks, func(m mark) bool { return m.position > p.Position })
	if i < 0 || !l.marks[i].at.Before(asked) {
		return 0
	}
	lag := min(asked.Sub(l.marks[i].at), l.seenAt.Sub(l.marks[i].at))
	if i == 0 {
		return max(lag, p.Age) // it fell behind before the marks begin
	}
	return lag
}

// measure takes in a host's progress, and decides whether it is too late to serve.
func (c *cluster) measure(m *member, p *engine.Progress, now time.Time) {
	if p == nil || c.pool.MaxLag == 0 || m.report.Writer {
		if m.late = nil; p != nil && p.Position != 0 && m == c.writer {
			c.ledger.note(m, p.Position, now, 2*c.pool.MaxLag)
		}
		m.vitals.NoteLag(0)
		return
	}
	lag := p.Lag
	switch {
	case p.Err != nil:
		if m.late = fmt.Errorf("its lag cannot be read: %w", p.Err); !m.warned {
			c.pool.Emit(event.Event{Kind: event.Warning, Host: m.addr.String(), Message: "max_lag keeps a reader out", Err: m.late})
		}
		m.warned = true
		return
	case p.Position != 0 && len(c.ledger.marks) > 0:
		lag = c.ledger.lag(*p, m.began)
	case p.Detached && (c.writer == nil || c.writer.silent):
		return // there is nobody to fall behind, so the last verdict stands
	case p.Detached && p.Position == 0:
		m.late = errors.New("it has lost touch with the writer")
		return
	case p.Detached:
		lag = p.Age
	}
	m.vitals.NoteLag(lag)
	if m.late, m.warned = nil, false; lag > c.pool.MaxLag {
		m.late = fmt.Errorf("is %v behind, and max_lag is %v", lag.Round(100*time.Millisecond), c.pool.MaxLag)
	}
}
