package replay

import (
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/digest"
	"github.com/standfast-db/standfast/internal/engine/held"
	"github.com/standfast-db/standfast/internal/session/sqltext"
)

const (
	// limit bounds a journal's statements and arguments, in bytes. The values that its INSERTs have
	// returned have as much again, and so have the results of one batch.
	limit = 1 << 20
	// callBytes is what a call counts for, beside its text and arguments.
	callBytes = 64
)

var (
	tooLarge  = &Refusal{NotKept, "its statements and arguments are over 1 MiB"}
	longBatch = &Refusal{NotKept, "the results of a batch are over 1 MiB"}
	// RawAccess is the refusal after a call that the session has not seen.
	RawAccess = &Refusal{Session, "it has used the driver's own connection"}
)

// Journal is what one transaction has sent and seen. Its methods do nothing on a nil Journal.
type Journal struct {
	engine  dsn.Engine
	entries []*Entry
	// room and returnedRoom are what is left of limit.
	room, returnedRoom int
	// refusal is set once the transaction cannot be replayed. The entries are gone then.
	refusal  *Refusal
	replayed bool
	// claim is nil unless the transaction is lost, and new INSERTs are to wait for its keys.
	claim *claim
}

// Entry is one call. Its Op has the digest of its results.
type Entry struct {
	op engine.Op
	// parts, if not nil, are replayed in place of a batch.
	parts []*Entry
	// refusal holds from when the call is over. Until then the calls before it can be replayed.
	refusal *Refusal
}

// New returns the journal of a transaction that has just begun.
func New(engine dsn.Engine) *Journal {
	return &Journal{engine: engine, room: limit, returnedRoom: limit}
}

// Refuse says that the transaction cannot be replayed any more. The first reason stands.
func (j *Journal) Refuse(why *Refusal) {
	if j != nil && j.refusal == nil {
		j.entries, j.refusal = nil, why
	}
}

// Refusal returns nil if the transaction can be replayed.
func (j *Journal) Refusal() *Refusal { return j.refusal }

// Keep precedes the first try of a call. It runs the arguments' Valuers, and changes op so that it
// sends their values and sums up its results. It returns nil if there is no point in that.
func (j *Journal) Keep(op *engine.Op) *Entry {
	if j == nil || j.refusal != nil {
		return nil
	}
	if j.asksAboutEarlier(op) {
		j.Refuse(&Refusal{Statement, "it asks about an earlier statement, as with currval, ROW_COUNT or SHOW"})
		return nil
	}
	e := &Entry{refusal: RefusalAfter(op)}
	if e.refusal != nil {
		return e
	}
	args := copier{room: j.room - callBytes - len(op.SQL) - len(op.Name)}
	kept := args.of(op)
	if j.room, e.refusal = args.room, args.refusal(); e.refusal != nil {
		return e
	}
	switch op.Digest = j.digestFor(op); op.Kind {
	case engine.Batch:
		op.Hold, e.parts = limit, j.takeApart(kept, op.Digest)
	case engine.Query:
		op.Hold = held.FirstRow
	}
	e.op = *op
	e.op.Batch = kept
	return e
}

// asksAboutEarlier reports whether op asks the session what an earlier statement has done. After a
// replay the answer could be about one of ours.
func (j *Journal) asksAboutEarlier(op *engine.Op) bool {
	return op.Text.ReadsLastKey || j.engine == dsn.MySQL && op.Text.ReadsDiagnostics
}

// Misleads reports whether op must not run, as the transaction has been replayed.
func (j *Journal) Misleads(op *engine.Op) bool { return j.replayed && j.asksAboutEarlier(op) }

func (j *Journal) digestFor(op *engine.Op) *digest.Digest {
	if op.Kind == engine.Query && op.Text.StartsWith("insert") {
		return &digest.Digest{Returned: digest.NewReturned(&j.returnedRoom)}
	}
	return new(digest.Digest)
}

// takeApart returns an entry for each statement of a batch that has an INSERT with RETURNING. Its keys
// can be kept only if it runs by itself. Within a transaction that makes no other difference.
func (j *Journal) takeApart(batch *pgx.Batch, whole *digest.Digest) (parts []*Entry) {
	if !slices.ContainsFunc(batch.QueuedQueries, mayReturnKeys) {
		return nil
	}
	for _, q := range batch.QueuedQueries {
		op := engine.Op{Kind: engine.Query, Native: true, SQL: q.SQL, PgxArgs: q.Arguments, Hold: held.FirstRow}
		op.ReadText(j.engine)
		op.Digest = j.digestFor(&op)
		parts, whole.Parts = append(parts, &Entry{op: op}), append(whole.Parts, op.Digest)
	}
	return parts
}

func mayReturnKeys(q *pgx.QueuedQuery) bool {
	text := sqltext.Of(dsn.Postgres, q.SQL)
	return text.StartsWith("insert") && strings.Contains(strings.ToLower(q.SQL), "returning")
}

// Add follows a call that has reached the server. Its rows may still be open.
func (j *Journal) Add(e *Entry, result *engine.Result) {
	switch {
	case e == nil || j.refusal != nil:
	case e.refusal != nil:
		j.Refuse(e.refusal)
	case e.op.Kind == engine.Batch && result.Open:
		j.Refuse(longBatch)
	case e.parts == nil:
		j.entries = append(j.entries, e)
	case e.op.Digest.Failed(): // which of its statements have run is not known
		j.Refuse(&Refusal{Key, "a batch with an INSERT that returns values has failed"})
	default:
		j.entries = append(j.entries, e.parts...)
	}
}

// Claim is called when the transaction is lost on the server with that BootID. If it has keys that a
// replay would need, new INSERTs yield to it until [Journal.EndClaim]. PostgreSQL's are better served by
// the reverse: its sequence must have passed them.
func (j *Journal) Claim(p *Precedence, server string) {
	if j != nil && j.claim == nil && j.engine == dsn.MySQL && slices.ContainsFunc(j.entries, func(e *Entry) bool { return showsGenerated(&e.op) }) {
		j.claim = p.claim(server)
	}
}

// EndClaim says that the replay has its keys, or that there will be none.
func (j *Journal) EndClaim() {
	if j != nil && j.claim != nil {
		j.claim.end()
		j.claim = nil
	}
}

// RefusalAfter returns why a transaction that has run op cannot be replayed, or nil.
func RefusalAfter(op *engine.Op) *Refusal {
	switch text := &op.Text; {
	case op.Kind == engine.Raw:
		return RawAccess
	case text.Locks.Takes, text.LocksForTx:
		return &Refusal{Lock, "it has taken an advisory or table lock"}
	case text.Sets, text.SetsState && !text.Unusual:
		return &Refusal{Session, "it has set session state"}
	case op.Kind == engine.Copy, text.Unusual, text.Effect.MayCommit, text.Effect.RollsBack, text.Effect.Opaque:
		return &Refusal{Statement, "it has run COPY, CALL, DDL or the like"}
	case op.Kind == engine.Query && text.MayBeSeveral: // a digest covers one result
		return &Refusal{Statement, "a query of it has several statements"}
	}
	return nil
}
