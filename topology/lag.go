package topology

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/gtid"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/wiring/event"
)

const (
	// maxMarks bounds the history of the writer's position.
	maxMarks = 256
	// announceLagEvery is the least time between two warnings that one reader is kept out.
	announceLagEvery = time.Minute
)

// positionLog remembers when the writer was first seen at each position of its log. A
// reader is as late as the oldest mark that it has not reached. So an idle writer
// makes nobody late, and no two clocks are compared.
type positionLog struct {
	of     *member
	report engine.Report
	marks  []mark
	first  *gtid.Set // of the first mark, which may have been dropped since
	seenAt time.Time // lag stops growing when the writer stops answering
	since  time.Time // when any writer was first seen
}

type mark struct {
	engine.Progress
	at time.Time
}

func hasPosition(p engine.Progress) bool { return p.Position != 0 || p.GTIDs != nil }

func (l *positionLog) note(w *member, p engine.Progress, now time.Time, keep time.Duration) {
	n := len(l.marks)
	logWasReset := n > 0 && l.marks[n-1].GTIDs.Exceeds(p.GTIDs)
	if l.of != w || l.report != w.report.WithoutGTIDs() || logWasReset {
		*l, n = positionLog{of: w, report: w.report.WithoutGTIDs(), since: cmp.Or(l.since, now)}, 0
	}
	l.seenAt = now
	switch {
	case !hasPosition(p):
	case n == 0:
		l.marks, l.first = []mark{{p, now}}, p.GTIDs
	case now.Sub(l.marks[n-1].at) < keep/(maxMarks/2):
	case p.Position > l.marks[n-1].Position, p.GTIDs.Exceeds(l.marks[n-1].GTIDs):
		l.marks = append(l.marks[max(0, n-maxMarks+1):], mark{p, now})
	}
}

// direct reports whether a reader's source is the writer itself.
func (l *positionLog) direct(p engine.Progress) bool { return p.Follows == l.report.Origin }

// missed returns the index of the oldest mark that a reader has not reached, or -1.
func (l *positionLog) missed(p engine.Progress) int {
	if p.GTIDs == nil {
		return slices.IndexFunc(l.marks, func(m mark) bool { return m.Position > p.Position })
	}
	w := gtid.Writer{Origin: l.report.Origin, Domain: l.marks[0].Domain, Relays: l.report.Source == engine.Replicating}
	i := slices.IndexFunc(l.marks, func(m mark) bool { return w.MissesSince(p.GTIDs, l.first, m.GTIDs) })
	// A reader that has the second mark will never be sent what it lacks of the first.
	if (i == 1 || len(l.marks) == 1) && w.MissesUpTo(p.GTIDs, l.marks[0].GTIDs, l.direct(p)) {
		return 0
	}
	return i
}

// lag is for a reader that was asked at the given time and has missed mark i.
func (l *positionLog) lag(p engine.Progress, i int, asked time.Time) time.Duration {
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
	errUnlisted     = errors.New("accepts writes, but the cluster does not list it as the writer")
	errDetached     = errors.New("has lost touch with the writer")
	errNeverCurrent = errors.New("is behind by an unknown time, as it has not been seen to catch up with the writer")
	// errUncompared is never published: see readerState.
	errUncompared = errors.New("has not been compared with a writer")
)

// noteProgress takes in a host's progress, and decides whether it may serve as a reader.
func (c *cluster) noteProgress(m *member, p *engine.Progress, now time.Time) {
	m.lagErr = nil
	measured := false
	switch {
	case p != nil && p.Unlisted:
		m.lagErr = errUnlisted
	case p == nil || c.pool.MaxLag == 0:
	case m.report.Writer:
		m.health.NoteLag(0)
		// At the start and after a reload, readers are judged before the election.
		if last := c.history.writer; m == c.writer || last == nil || last.addr == m.addr && c.positions.since.IsZero() {
			c.positions.note(m, *p, now, 2*c.pool.MaxLag)
			m.currentAt = now
		}
	case p.Err != nil:
		c.lagUnreadable(m, p.Err, now)
	default:
		m.lagErr = c.checkLag(m, *p)
		measured = m.lagErr == nil || m.health.Lag() > c.pool.MaxLag // any other error is a doubt about the figure
	}
	m.health.SetLagKnown(measured)
}

// checkLag says why a reader is too late to serve, or is nil.
func (c *cluster) checkLag(m *member, p engine.Progress) error {
	l := &c.positions
	lag, doubt := c.measureLag(m, p)
	switch {
	case hasPosition(p) && (l.since.IsZero() || !l.since.Before(m.began)):
		lag, doubt = p.Lag, errUncompared
	case doubt == nil:
		m.currentAt = m.began.Add(-lag)
	case !m.currentAt.IsZero() || l.seenAt.IsZero():
		// It can have missed only what was written while a writer was alive.
		lag, doubt = max(lag, l.seenAt.Sub(m.currentAt)), nil
	}
	if m.health.NoteLag(lag); lag > c.pool.MaxLag {
		return fmt.Errorf("is %v behind, and max_lag is %v", lag.Round(100*time.Millisecond), c.pool.MaxLag)
	}
	return doubt
}

// measureLag returns a reader's lag. If it may be later than that, doubt says why.
func (c *cluster) measureLag(m *member, p engine.Progress) (lag time.Duration, doubt error) {
	l := &c.positions
	lag = p.Lag
	switch source := c.sourceOf(p); {
	case p.Position != 0 && len(l.marks) > 0:
		return l.lag(p, l.missed(p), m.began), nil
	case p.GTIDs != nil && l.first != nil:
		i := l.missed(p)
		if lag = l.lag(p, i, m.began); p.GTIDs.HasGap() {
			lag = max(lag, p.Lag) // only the reader knows whether it is still to fill it
		}
		// Before the marks there is only its own figure, which must not clear it after a failover.
		if wasLate := m.health.Lag() > c.pool.MaxLag; i == 0 && (wasLate || !l.direct(p)) {
			doubt = errNeverCurrent
		}
	case source == nil:
	case source.currentAt.IsZero():
		m.currentAt, doubt = time.Time{}, errNeverCurrent // it only seemed current before its source had answered
	default: // without positions, it is at least as late as its source
		lag = max(lag, min(source.began.Sub(source.currentAt), l.seenAt.Sub(source.currentAt)))
	}
	if p.Detached {
		doubt = errDetached
	}
	return lag, doubt
}

// sourceOf returns the read-only host that a reader follows, if that is in the pool and answers.
func (c *cluster) sourceOf(p engine.Progress) *member {
	for _, m := range c.members {
		if p.Follows != "" && m.report.Origin == p.Follows && !m.report.Writer && m.status == up && !m.reportStale() {
			return m
		}
	}
	return nil
}

// readerState is the state of a host that is fit to be a reader but for its lag. In a new pool
// it stays unknown until it has been compared with the writer, or no other host is expected to answer.
func (c *cluster) readerState(m *member) (hoststate.State, error) {
	if !errors.Is(m.lagErr, errUncompared) {
		return hoststate.Reader, m.lagErr
	}
	expected := slices.ContainsFunc(c.members, func(other *member) bool { return other.status == unprobed && !other.silent })
	if m.published.State == hoststate.Unknown && (expected || !c.positions.since.IsZero()) {
		return hoststate.Unknown, nil
	}
	return hoststate.Reader, nil
}

func (c *cluster) lagUnreadable(m *member, err error, now time.Time) {
	m.lagErr = fmt.Errorf("its lag cannot be read: %w", err)
	// MySQL shows a new global privilege only to new sessions.
	m.redial = m.redial || now.Sub(m.dialled) >= resolveInterval
}

// announceLag tells that max_lag has begun to keep m out. A reader whose lag hovers at the limit gets few such events.
func (c *cluster) announceLag(m *member, state hoststate.State, err error, now time.Time) {
	keptOut := state == hoststate.Reader && err != nil && !errors.Is(err, errUnlisted) && c.needsReader()
	switch {
	case !keptOut:
		m.lagAnnounced = false
	case !m.lagAnnounced && now.Sub(m.lagAnnouncedAt) >= announceLagEvery:
		m.lagAnnounced, m.lagAnnouncedAt = true, now
		c.emit(m.addr, event.Event{Kind: event.Warning, Message: "max_lag keeps a reader out", Err: err})
	}
}
