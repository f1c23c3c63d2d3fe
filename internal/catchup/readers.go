package catchup

import (
	"maps"
	"sync"
	"time"

	"github.com/standfast-db/standfast/internal/position"
)

const (
	// trustFor is how long a position is relied on. A standby that has crashed starts further back.
	trustFor = 5 * time.Second
	// forgetAfter is for the runs of servers that have ended.
	forgetAfter = 10 * time.Minute
	// matchesNeeded is how often a standby must be found at the very position of the writer.
	matchesNeeded = 3
)

// Readers remembers where the readers of a pool were last seen. It goes by the run of a server,
// as one name may lead to several. It is safe for concurrent use.
type Readers struct {
	mu     sync.Mutex
	byBoot map[string]*reader
}

type reader struct {
	position position.Position
	askedAt  time.Time

	// For some minutes after a promotion a PostgreSQL standby does not show its new timeline to an
	// ordinary user. One that was left on the old one may be further on, and yet lack a write.
	// But it is not found, again and again, at the byte where the writer has just been.
	matched position.Position // the latest such position
	matches int
}

// Goal is a position that a reader should have.
type Goal struct {
	position.Position
	// FromWriter is true if this process has had it from the writer, and not from a bookmark.
	FromWriter bool
}

// Standing returns how a server compares with goal, and when it was asked. That time is zero if it
// must be asked anew.
func (rs *Readers) Standing(bootID string, goal Goal) (position.Standing, time.Time) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	r := rs.byBoot[bootID]
	if r == nil || time.Since(r.askedAt) >= trustFor {
		return position.Behind, time.Time{}
	}
	return r.standing(goal), r.askedAt
}

// Note takes in the answer of a server that was asked at the given time, and returns its standing.
func (rs *Readers) Note(bootID string, at position.Position, askedAt time.Time, goal Goal) position.Standing {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	r := rs.byBoot[bootID]
	if r == nil {
		maps.DeleteFunc(rs.byBoot, func(_ string, r *reader) bool { return time.Since(r.askedAt) >= forgetAfter })
		if r = (&reader{}); rs.byBoot == nil {
			rs.byBoot = map[string]*reader{}
		}
		rs.byBoot[bootID] = r
	}
	if askedAt.After(r.askedAt) {
		r.position, r.askedAt = at, askedAt
	}
	return r.standing(goal)
}

func (r *reader) standing(goal Goal) position.Standing {
	at := r.position
	if at.History == 0 || at.History == goal.History || !goal.Known() {
		return at.Compare(goal.Position)
	}
	if goal.FromWriter && at.Equal(goal.Position) && !r.matched.Equal(goal.Position) {
		if r.matched.History != goal.History {
			r.matches = 0
		}
		r.matched, r.matches = goal.Position, r.matches+1
	}
	if r.matched.History == goal.History && r.matches >= matchesNeeded {
		at.History = goal.History
	}
	return at.Compare(goal.Position)
}
