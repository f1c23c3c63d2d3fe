package session

import (
	"context"
	"errors"
	"time"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session/commits"
	"github.com/standfast-db/standfast/internal/session/sqltext"
)

// Policy returns the source's, or none for a closed session.
func (s *Session) Policy() Policy {
	if s.source == nil {
		return Policy{}
	}
	return s.source.Policy()
}

// upkeep opens the commit table on the session's server, before a transaction begins there.
func (s *Session) upkeep(ctx context.Context) error {
	if !s.source.Policy().ExactlyOnce {
		return nil
	}
	table, _ := s.lease.Commits()
	if table.IsOpenOn(s.link.Conn) || s.link.InTx() {
		return nil
	}
	// Session state could bend our statements, or be used up by them.
	open := func(link *engine.Link) error { return table.Open(ctx, link) }
	if s.setState || s.lease.Private() {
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
	if !t.exactlyOnce || t.state == txNone || t.state.failed() {
		return
	}
	s.lease.MayBeOrphaned(engine.Orphan{Session: s.txSession(), MayCommit: t.state != txOpen, Marker: t.marker.Digits()})
}

// txSession returns the server's session of the open transaction.
func (s *Session) txSession() engine.Session {
	if own := s.tx.own; own != nil && own.guard == Once {
		return own.session
	}
	return s.link.Session()
}

// canMark reports whether a marker would tell the outcome of the whole transaction.
func (s *Session) canMark(ctx context.Context) bool {
	t := &s.tx
	return t.exactlyOnce && s.beforeSend(ctx, &Call{Kind: commit}) == nil && t.state == txOpen && !s.link.TxFailed()
}

// commitOnce is Commit with a marker, by which a lost commit is settled.
func (s *Session) commitOnce(ctx context.Context, doCommit, doRollback func() error) error {
	table, limit := s.lease.Commits()
	marker, err := s.mark(ctx, table)
	if err != nil {
		_ = s.rollback(ctx, &Call{Kind: Cleanup, dispensable: true}, doRollback) // its error would hide the cause
		return err
	}
	if s.tx.marker = &marker; marker.JoinsCommit() {
		doCommit = func() error { return marker.Commit(ctx, s.link) }
	}
	err = s.sendCommit(ctx, &Call{Kind: commit, dispensable: marker.Cover == commits.NothingWritten}, doCommit)
	t := s.tx
	s.endTx(doRollback) // this frees the slot of a lost connection, which settling may need
	switch {
	case err == nil:
		marker.Done()
		return nil
	case t.loss == nil, ctx.Err() != nil && t.state != txInDoubt:
		return err
	case marker.Cover == commits.NothingWritten && t.own != nil && ctx.Err() != nil:
		return ctx.Err() // its held rows need the connection, which may recover and go to another caller
	case marker.Cover == commits.NothingWritten:
		return s.committedUnseen(&t)
	case t.state != txInDoubt:
		return err
	case marker.Cover == commits.Unmarked, ctx.Err() != nil, errors.Is(err, failover.ErrFailed) && s.source.Classify(err) != engine.Full:
		s.source.Count(Unsettled)
		return err
	}
	return s.settleCommit(ctx, limit-time.Since(t.loss.at), &t, &marker)
}

func (s *Session) mark(ctx context.Context, table *commits.Table) (marker commits.Marker, err error) {
	t := &s.tx
	// Large objects and the like go on working for as long as the driver's Tx has not been ended.
	tx := commits.Tx{ReadOnly: t.opts.ReadOnly, Work: t.work, CanJoinCommit: !s.mustClose && t.opts.CommitSQL == ""}
	tx.Server = s.lease.Server()
	tx.Server.DatabaseID = s.txSession().DatabaseID
	if s.lease.Private() {
		tx.Work |= sqltext.Unknown
	}
	if t.opts.CommitSQL != "" {
		tx.Work |= sqltext.Notifies // or whatever else it does, after the server has been asked
	}
	err = s.Do(ctx, &Call{Kind: Harmless}, func(engine.Conn) (err error) {
		marker, err = table.Mark(ctx, s.link, tx)
		return err
	})
	return marker, err
}

// committedUnseen reports the success of a commit whose answer was lost. A caller who goes
// on with the session must still learn that its state is gone.
func (s *Session) committedUnseen(t *transaction) error {
	s.unreported = t.loss
	s.publishWrites() // again, as the commit may have ended only during the settling
	return nil
}
