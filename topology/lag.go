package topology

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/wiring/event"
)

// maxMarks bounds the history of the writer's position.
const maxMarks = 256

// positionLog remembers when the writer was first seen at each position of its log. A
// reader is as late as the oldest mark that it has not reached. So an idle writer
// makes nobody late, and no two clocks are compared.
type positionLog struct {
	of     *member
	report engine.Report
	marks  []mark
	seenAt time.Time // lag stops growing when the writer stops answering
}

type mark struct {
	position uint64
	at       time.Time
}

func (l *positionLog) note(w *member, position uint64, now time.Time, keep time.Duration) {
	if l.of != w || l.report != w.report.WithoutGTIDs() {
		*l = positionLog{of: w, report: w.report.WithoutGTIDs()}
	}
	l.seenAt = now
	n := len(l.marks)
	if position == 0 || n > 0 && (position <= l.marks[n-1].position || now.Sub(l.marks[n-1].at) < keep/(maxMarks/2)) {
		return
	}
	l.marks = append(l.marks[max(0, n-maxMarks+1):], mark{position, now})
}

// lag is for a reader that was asked at the given time.
func (l *positionLog) lag(p engine.Progress, asked time.Time) time.Duration {
	i := slices.IndexFunc(l.marks, func(m mark) bool { return m.position > p.Position })
	if i < 0 {
		return 0
	}
	lag := max(0, min(asked.Sub(l.marks[i].at), l.seenAt.Sub(l.marks[i].at)))
	switch {
	case i > 0:
		return lag
	case l.marks[0].at.Before(asked):
		return max(lag, p.Age) // it fell behind before the marks begin
	}
	return p.Lag // the marks are newer than its answer, and prove nothing
}

var (
	errUnlisted = errors.New("accepts writes, but the cluster does not list it as the writer")
	errDetached = errors.New("has lost touch with the writer")
)

// noteProgress takes in a host's progress, and decides whether it may serve as a reader.
func (c *cluster) noteProgress(m *member, p *engine.Progress, now time.Time) {
	m.lagErr = nil
	switch {
	case p != nil && p.Unlisted:
		m.lagErr = errUnlisted
	case p == nil || c.pool.MaxLag == 0:
	case m.report.Writer:
		m.health.NoteLag(0)
		if m == c.writer || c.history.writer == nil { // at the start, readers are judged before the election
			c.positions.note(m, p.Position, now, 2*c.pool.MaxLag)
		}
	case p.Err != nil:
		c.lagUnreadable(m, p.Err, now)
	default:
		m.lagErr, m.warned = c.checkLag(m, *p), false
	}
}

// checkLag says why a reader is too late to serve, or is nil.
func (c *cluster) checkLag(m *member, p engine.Progress) error {
	lag := p.Lag
	switch {
	case p.Position != 0 && len(c.positions.marks) > 0:
		lag = c.positions.lag(p, m.began)
	case p.Detached && m.currentAt.IsZero() && !c.positions.seenAt.IsZero():
		return errDetached
	case p.Detached:
		// It can have missed only what was written while a writer was alive.
		lag = max(lag, c.positions.seenAt.Sub(m.currentAt))
	}
	if !p.Detached {
		m.currentAt = m.began.Add(-lag)
	}
	if m.health.NoteLag(lag); lag > c.pool.MaxLag {
		return fmt.Errorf("is %v behind, and max_lag is %v", lag.Round(100*time.Millisecond), c.pool.MaxLag)
	}
	return nil
}

func (c *cluster) lagUnreadable(m *member, err error, now time.Time) {
	m.lagErr = fmt.Errorf("its lag cannot be read: %w", err)
	// MySQL shows a new global privilege only to new sessions.
	m.redial = m.redial || now.Sub(m.dialled) >= resolveInterval
	if !m.warned && c.needsReader() {
		m.warned = true
		c.pool.Emit(event.Event{Kind: event.Warning, Host: m.addr.String(), Message: "max_lag keeps a reader out", Err: m.lagErr})
	}
}
