package replay

import (
	"cmp"
	"context"
	"database/sql/driver"
	"fmt"
	"io"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/digest"
)

// Replay makes each call again on link, where a transaction has just begun. After an error that
// must be rolled back, and link closed. The error is a [*Refusal] or the driver's.
func (j *Journal) Replay(ctx context.Context, link *engine.Link) error {
	return j.replay(ctx, link, j.entries)
}

// Resume is Replay for a transaction that was lost in the rows of its last call. It returns those
// rows anew, read as far as the lost ones were.
func (j *Journal) Resume(ctx context.Context, link *engine.Link) (engine.Result, error) {
	last := len(j.entries) - 1
	if err := j.replay(ctx, link, j.entries[:last]); err != nil {
		return engine.Result{}, err
	}
	e := j.entries[last]
	op, seen := e.op, e.op.Digest
	op.Digest = &digest.Digest{Returned: seen.Returned.Another()}
	result, err := link.Run(ctx, op)
	if err != nil {
		return engine.Result{}, orRefusal(ctx, link, err, differs(last))
	}
	if err = readRows(&result, seen.Rows); err != nil || !op.Digest.SameRows(seen) {
		_ = result.Close() // the transaction is given up anyway
		return engine.Result{}, orRefusal(ctx, link, err, differs(last))
	}
	e.op = op
	return result, nil
}

// EndsWith reports whether op is that of the last entry.
func (j *Journal) EndsWith(op *engine.Op) bool {
	return j != nil && len(j.entries) > 0 && j.entries[len(j.entries)-1].op.Digest == op.Digest
}

// LastDigest returns the digest of the last entry, which Resume replaces.
func (j *Journal) LastDigest() *digest.Digest { return j.entries[len(j.entries)-1].op.Digest }

func (j *Journal) replay(ctx context.Context, link *engine.Link, entries []*Entry) error {
	j.replayed = true
	for i, e := range entries {
		r := rerun{link: link, dialect: j.engine, op: e.op, index: i}
		again := r.asWritten
		if showsGenerated(&e.op) {
			again = r.insert
		}
		if err := again(ctx); err != nil {
			return err
		}
	}
	return nil
}

func differs(index int) *Refusal {
	return &Refusal{Differs, fmt.Sprintf("the result of its call number %d has changed", index+1)}
}

// rerun is the replay of one call.
type rerun struct {
	link    *engine.Link
	dialect dsn.Engine
	// op has the digest of what the caller saw, and index is its place in the journal.
	op    engine.Op
	index int
}

func (r *rerun) differs() *Refusal { return differs(r.index) }

func (r *rerun) asWritten(ctx context.Context) error {
	got, err := r.run(ctx, r.op.SQL)
	if err == nil && !r.matches(got) {
		return r.differs()
	}
	return err
}

// matches is the comparison that every replayed call must pass.
func (r *rerun) matches(got *digest.Digest) bool { return got.Same(r.op.Digest) }

// run makes the call with the text query, and reads as much as the caller did. A statement's own
// error is part of the digest. The one that run returns ends the replay.
func (r *rerun) run(ctx context.Context, query string) (*digest.Digest, error) {
	op, seen := r.op, r.op.Digest
	op.SQL, op.Digest = query, new(digest.Digest)
	if seen.Returned != nil {
		op.Digest.Returned = digest.NewReturned(new(limit))
	}
	result, err := r.link.Run(ctx, op)
	if err == nil && (op.Kind == engine.Query || op.Kind == engine.Batch) {
		err = readAsFar(&result, seen)
	}
	if !r.link.InTx() { // a further call would commit by itself
		return nil, orRefusal(ctx, r.link, err, r.differs())
	}
	if r.matches(op.Digest) && !r.link.Broken() {
		return op.Digest, nil
	}
	return op.Digest, orRefusal(ctx, r.link, err, nil)
}

// readAsFar reads as much of a result as went into seen, and closes it. A batch has been read already.
func readAsFar(result *engine.Result, seen *digest.Digest) (err error) {
	switch {
	case result.Batch != nil:
	case seen.Exhausted:
		err = readRows(result, seen.Rows+1)
	default:
		err = readRows(result, seen.Rows)
	}
	return cmp.Or(err, result.Close())
}

// readRows asks for so many rows, and stops at the last.
func readRows(result *engine.Result, rows int) error {
	if result.Rows == nil {
		for ; rows > 0 && result.PgxRows.Next(); rows-- {
		}
		return result.PgxRows.Err()
	}
	row := make([]driver.Value, len(result.Rows.Columns()))
	for range rows {
		if err := result.Rows.Next(row); err == io.EOF { //nolint:errorlint // a lost connection may wrap io.EOF
			return nil
		} else if err != nil {
			return err
		}
	}
	return nil
}

// orRefusal returns err if another replay may not meet it, as with a loss or a deadlock. Otherwise
// it returns refusal, which may be nil.
func orRefusal(ctx context.Context, link *engine.Link, err error, refusal *Refusal) error {
	class := link.Classify(err)
	switch {
	case err != nil && (link.Broken() || ctx.Err() != nil || class == engine.ReadOnly || class == engine.Conflict):
		return err
	case refusal == nil:
		return nil
	}
	return refusal
}
