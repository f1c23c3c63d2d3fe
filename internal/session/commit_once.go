package session

import (
	"context"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session/commits"
	"github.com/standfast-db/standfast/internal/session/sqltext"
)

// openTable makes the commit table ready for a transaction that is about to begin.
func (s *Session) openTable(ctx context.Context) error {
	if !s.source.Policy().ExactlyOnce {
		return nil
	}
	table, _ := s.lease.Commits()
	if table.IsOpenOn(s.link.Conn) || s.link.InTx() {
		return nil
	}
	open := func(link *engine.Link) error { return table.Open(ctx, link) }
	if s.lease.Private() { // its session state could bend our statements, or be used up by them
		if ran, err := s.runAside(ctx, open); ran {
			return err
		}
	}
	return open(s.link)
}

// runAside runs use on a new connection to the session's host. ran is false if that could not be
// opened, or has broken.
func (s *Session) runAside(ctx context.Context, use func(*engine.Link) error) (ran bool, err error) {
	err = s.lease.Aside(ctx, func(aside *engine.Link) error {
		err := use(aside)
		ran = err == nil || !aside.Broken()
		return err
	})
	return ran, err
}

// noteOrphan is called as the connection is given up. The server may not notice, and the next
// attempt would wait for the locks of this one.
func (s *Session) noteOrphan() {
	t := &s.tx
	if !t.exactlyOnce && !t.fresh || t.state.failed() {
		return
	}
	s.lease.MayBeOrphaned(engine.Orphan{Session: s.txSession(), MayCommit: t.state != txOpen, Marker: t.marker.Digits()})
}

// txSession returns the server's session of the open transaction.
func (s *Session) txSession() engine.Session {
	if own := s.tx.own; own != nil && own.guard == once {
		return own.session
	}
	return s.link.Session()
}

// canMark reports whether a marker would tell the outcome of the whole transaction.
func (s *Session) canMark(ctx context.Context) bool {
	t := &s.tx
	return t.exactlyOnce && s.beforeSend(ctx, &call{op: engine.Op{Kind: engine.Commit}}) == nil && t.state == txOpen && !s.link.TxFailed()
}

// commitOnce is commit with a marker, by which a lost commit is settled.
func (s *Session) commitOnce(ctx context.Context, c *call) outcome {
	table, limit := s.lease.Commits()
	marker := new(commits.Marker)
	out := s.attempt(ctx, &call{op: engine.Op{Kind: engine.Internal}}, func() (err error) {
		*marker, err = table.Mark(ctx, s.link, s.describeTx())
		return err
	})
	if out.Err != nil {
		s.rollback(ctx, &call{op: engine.Op{Kind: engine.Rollback}, dispensable: true}) // its error would hide the cause
		return out
	}
	s.tx.marker, c.dispensable = marker, marker.Cover == commits.NothingWritten
	if marker.JoinsCommit() {
		out = s.attempt(ctx, c, func() error { return marker.Commit(ctx, s.link) })
	} else {
		out = s.send(ctx, c)
	}
	s.noteCommit(out)
	t := s.tx
	s.endTx(ctx) // this frees the slot of a lost connection, which settling may need
	switch {
	case out.Err == nil:
		marker.Done()
		return out
	case t.loss == nil, ctx.Err() != nil && t.state != txInDoubt:
		return out
	case marker.Cover == commits.NothingWritten && t.own != nil && ctx.Err() != nil:
		return failure(ctx.Err(), engine.NoEffect) // its held rows need the connection, which may recover and go to another caller
	case marker.Cover == commits.NothingWritten:
		return s.committedUnseen(&t)
	case t.state != txInDoubt:
		return out
	}
	return s.settle(ctx, limit, &t, out)
}

func (s *Session) describeTx() commits.Tx {
	t := &s.tx
	// Large objects and the like go on working for as long as the driver's Tx has not been ended.
	tx := commits.Tx{ReadOnly: t.readOnly, Work: t.work, CanJoinCommit: !s.mustClose && !t.customCommit, Server: s.lease.Server()}
	tx.Server.DatabaseID = s.txSession().DatabaseID
	if s.lease.Private() {
		tx.Work |= sqltext.Unknown
	}
	if t.customCommit {
		tx.Work |= sqltext.Notifies // or whatever else it does, after the server has been asked
	}
	return tx
}

// committedUnseen reports the success of a commit whose answer was lost. A caller who goes
// on with the session must still learn that its state is gone.
func (s *Session) committedUnseen(t *transaction) outcome {
	s.unreported = t.loss
	s.publishWrites() // again, as the commit may have ended only during the settling
	return outcome{}
}
