package session

import (
	"context"
	"errors"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/held"
	"github.com/standfast-db/standfast/internal/session/replay"
)

// dependsOnConn reports whether a transaction that begins now could not start again on another
// connection. Its BEGIN must then not wait for the first statement either.
func (s *Session) dependsOnConn(tied bool) bool { return tied || s.link.HasState() }

// allowReplay follows the caller's Begin. tied says whether the caller was so before that.
func (s *Session) allowReplay(tied bool) {
	t := &s.tx
	// On MySQL a rollback leaves the writes to a table without transactions. exactly_once rules those out.
	t.fresh = !s.dependsOnConn(tied) && !t.customBegin && (t.exactlyOnce || s.source.Engine() == dsn.Postgres)
	if !s.source.Policy().Replay {
		return
	}
	switch t.journal = replay.New(s.source.Engine()); {
	case tied:
		t.journal.Refuse(&replay.Refusal{Reason: replay.Session, Why: "it is on a pinned connection"})
	case s.link.HasState():
		t.journal.Refuse(&replay.Refusal{Reason: replay.Session, Why: "its connection had session state"})
	case t.customBegin:
		t.journal.Refuse(&replay.Refusal{Reason: replay.Statement, Why: "it has a BeginQuery"})
	}
}

// inCallersTx makes a call in a transaction that may be replayed, and notes it in the journal.
func (s *Session) inCallersTx(ctx context.Context, c *call) outcome {
	t, kind := &s.tx, c.op.Kind
	s.noticeRawCalls()
	if t.fresh && (kind == engine.Query || kind == engine.Batch && t.exactlyOnce) {
		c.op.Hold = held.FirstRow // so that a loss shows before the caller has the results
	}
	journal := t.journal
	var entry *replay.Entry
	if journal != nil && kind != engine.Ping {
		_ = s.protect(c, func() error { entry = journal.Keep(&c.op); return nil })
		if journal.Misleads(&c.op) { // so the loss that the replay has hidden must stand after all
			s.link.Transport.Abort(errReplayShows)
		}
	}
	if c.op.UsesUpInput() && s.link.SendBegin() { // c can be tried only once, so a ping meets a dead connection first
		t.last.sent = s.link.Transport.Sent()
		if out := s.inCallersTx(ctx, &call{op: engine.Op{Kind: engine.Ping}}); out.Err != nil {
			return out
		}
	}
	out := s.withReplay(ctx, c)
	showsNothing := out.Err == nil && (kind == engine.Ping || kind == engine.Prepare && !c.op.Native)
	if !showsNothing && !t.state.failed() && (out.Err == nil || s.link.Sent(c.try)) {
		t.fresh = false
		journal.Add(entry, &c.Result)
	}
	return out
}

var errReplayShows = errors.New("it was given up, as a statement would have noticed an earlier replay")

// noticeRawCalls refuses a replay if bytes have left since the last call. pgx hands its connection
// to rows, tracers and others, and a replay would lack what they have run on it.
func (s *Session) noticeRawCalls() {
	if t := &s.tx; t.pgx != nil && s.link.Transport.Sent() != t.last.sent {
		t.noteRawAccess()
	}
}

func (t *transaction) noteRawAccess() {
	t.fresh = false
	t.journal.Refuse(replay.RawAccess)
}

// withReplay makes the call c. If that loses the transaction, it replays that on another connection
// and makes the call again.
func (s *Session) withReplay(ctx context.Context, c *call) outcome {
	original := s.tx // a commit ends it
	s.atStake = original.journal
	defer s.endStake()
	out := s.sendInTx(ctx, c)
	if !original.mayReplay() || !out.lostUncommitted() {
		return out
	}
	r := &recovery{s: s, ctx: ctx, c: *c, original: original} // with a copy, or every call would be allocated
	out = r.run(out)
	*c = r.c
	return out
}

func (s *Session) endStake() {
	s.atStake.EndClaim()
	s.atStake = nil
}

// yieldToReplays precedes a call that may draw a key.
func (s *Session) yieldToReplays(ctx context.Context, c *call) {
	if p := s.source.Precedence(); p.Claimed() && c.op.Text.StartsWith("insert", "replace") {
		p.Yield(ctx, s.link.Session().BootID)
	}
}

func (s *Session) sendInTx(ctx context.Context, c *call) outcome {
	if c.op.Kind == engine.Commit {
		return s.commit(ctx, c)
	}
	c.Result = engine.Result{}
	c.op.Digest.Reset()
	return s.send(ctx, c)
}

// Resume is given the driver's error for a step in reading rows. It reports whether a replay has
// cured that, so that the step can be taken again. If not, the error goes to Check or Close as usual.
func (r *Results) Resume(err error) bool {
	s := r.session
	if err == nil || r.closed || s.reading != r || !s.link.Broken() || r.op.Digest == nil || !s.tx.mayReplay() {
		return false
	}
	journal := s.tx.journal
	if journal.Refusal() == nil && !journal.EndsWith(&r.op) {
		return false
	}
	original := s.tx
	s.atStake = journal
	defer s.endStake()
	s.stopReading(r)
	_ = r.Result.Close() // it would repeat err
	out := s.failed(r.ctx, &r.call, err)
	if out.lostUncommitted() {
		rec := &recovery{s: s, ctx: r.ctx, c: r.call, original: original, inRows: true}
		out = rec.run(out)
		if r.tries = rec.c.tries; out.Err == nil {
			r.GoOnWith(rec.rows)
			s.reading, r.op.Digest, r.try.SentBefore = r, journal.LastDigest(), 0
			return true
		}
	}
	r.closed, r.err = true, out.Err
	r.report(r.ctx, out)
	return false
}
