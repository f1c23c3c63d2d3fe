package session

import (
	"context"
	"slices"

	"github.com/standfast-db/standfast/internal/ownwrites/bookmark"
	"github.com/standfast-db/standfast/internal/session/sqltext"
)

// ownWrites ties a session's writes to the contexts that track them.
type ownWrites struct {
	// pending have made a write on pool that may not be over.
	pending []*bookmark.Tracker
	pool    bookmark.Pool
	// unseen have been told that the caller holds the driver's connection.
	unseen []*bookmark.Tracker
}

// trackers returns those of a call, its transaction and its pinned connection. Any may be nil.
func (s *Session) trackers(ctx context.Context) [3]*bookmark.Tracker {
	all := [3]*bookmark.Tracker{bookmark.TrackerOf(ctx), s.pinnedBy}
	if s.tx.managed() {
		all[2] = bookmark.TrackerOf(s.tx.ctx)
	}
	return all
}

func (s *Session) trackWrites(pool bookmark.Pool) *ownWrites {
	if s.writes == nil {
		s.writes = &ownWrites{}
	}
	s.writes.pool = pool
	return s.writes
}

// noteWrite is called before a call is sent.
func (s *Session) noteWrite(ctx context.Context, c *call) {
	trackers := s.trackers(ctx)
	if trackers == [3]*bookmark.Tracker{} {
		return
	}
	pool, forReads := s.lease.WritesTo()
	if pool == nil || !s.mayWrite(c, forReads, trackers[0] != nil && trackers[0] != trackers[2]) {
		return
	}
	w := s.trackWrites(pool)
	for _, t := range trackers {
		if t != nil && !slices.Contains(w.pending, t) {
			w.pending = append(w.pending, t)
		}
	}
}

// trackAgain carries the trackers of a transaction's writes over to its replay.
func (s *Session) trackAgain(trackers []*bookmark.Tracker) {
	if pool, _ := s.lease.WritesTo(); pool != nil && len(trackers) > 0 {
		s.trackWrites(pool).pending = trackers
	}
}

// mayWrite reports whether c counts as a write. joinsLate is true if its tracker has not seen
// all of the transaction.
func (s *Session) mayWrite(c *call, forReads, joinsLate bool) bool {
	switch t := &s.tx; {
	case t.readOnly:
		return false
	case c.commits(): // mustClose is also true after a use of large objects
		return s.writes != nil && len(s.writes.pending) > 0 || !forReads && (joinsLate || s.mustClose || t.customBegin || t.customCommit)
	case forReads && c.op.Text.Work != 0 && !c.op.Text.Work.Has(sqltext.Writes):
		return false // or a read that has gone to the writer would keep the next one there
	}
	return c.op.MayWrite()
}

// publishWrites tells the trackers, unless the writes are known not to have committed. It is
// called wherever a commit may have ended. Telling them too often costs only a query.
func (s *Session) publishWrites() {
	if w := s.writes; w != nil && !s.tx.state.nothingCommitted() {
		for _, t := range w.pending {
			t.Wrote(w.pool)
		}
	}
}

// forgetWrites is called before a call, when those before it have been published, and after one that a
// read-only server has refused. A read would otherwise wait for a writer to tell of it.
func (s *Session) forgetWrites() {
	if s.writes != nil && s.tx.state == txNone && s.reading == nil {
		s.writes.pending = s.writes.pending[:0]
	}
}

// noteExposed counts the caller as writing until the session ends.
func (s *Session) noteExposed() {
	pool, forReads := s.lease.WritesTo()
	for _, t := range s.trackers(context.Background()) {
		if t == nil || forReads {
			continue
		}
		if w := s.trackWrites(pool); !slices.Contains(w.unseen, t) {
			w.unseen = append(w.unseen, t)
			t.WritesUnseen(pool, +1)
		}
	}
}

func (s *Session) endExposed() {
	if w := s.writes; w != nil {
		for _, t := range w.unseen {
			t.WritesUnseen(w.pool, -1)
		}
	}
}
