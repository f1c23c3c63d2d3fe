package replay

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/digest"
	"github.com/standfast-db/standfast/internal/session/sqltext"
)

// showsGenerated reports whether op is an INSERT whose results may have had values that the server has made up.
func showsGenerated(op *engine.Op) bool {
	seen := op.Digest
	return op.Text.StartsWith("insert") && !seen.Failed() && (seen.LastInsertID != 0 || seen.Returned != nil && seen.Rows > 0)
}

// insert replays an INSERT so that its rows get the generated values that the caller has seen.
func (r *rerun) insert(ctx context.Context) error {
	in, ok := sqltext.ParseInsert(r.dialect, r.op.SQL)
	if !ok {
		return r.unkept(ctx, "it is no plain INSERT with columns and VALUES")
	}
	t, err := describe(ctx, r.link, r.dialect, in.Table)
	if err != nil {
		return orRefusal(ctx, r.link, err, r.keyRefusal("its table could not be looked up"))
	}
	columns := keptColumns(r.dialect, &in, t, r.op.Digest)
	switch obstacle := obstacleTo(columns, &in, t, r.op.Digest); {
	case len(columns) == 0:
		return r.asWritten(ctx)
	case obstacle != "":
		return r.unkept(ctx, obstacle)
	case !slices.ContainsFunc(columns, kept.isKey):
		return r.keeping(ctx, withValues(r.dialect, &in, columns))
	case r.dialect == dsn.MySQL:
		return r.keepOnMySQL(ctx, &in, columns)
	default:
		return r.keepOnPostgres(ctx, &in, columns)
	}
}

// unkept runs the INSERT as it was written, which may well return the same.
func (r *rerun) unkept(ctx context.Context, obstacle string) error {
	err := r.asWritten(ctx)
	if refused, ok := errors.AsType[*Refusal](err); ok && refused.Reason == Differs {
		return r.keyRefusal(obstacle)
	}
	return err
}

func (r *rerun) keyRefusal(obstacle string) *Refusal {
	return &Refusal{Key, fmt.Sprintf("its call number %d cannot keep the values that it has returned: %s", r.index+1, obstacle)}
}

// keepOnPostgres first has the INSERT draw new keys, and takes that back. A sequence does not notice
// a key that is given, so one that has yet to reach the old keys would hand them out again.
func (r *rerun) keepOnPostgres(ctx context.Context, in *sqltext.Insert, columns []kept) error {
	if _, err := r.own(ctx, "savepoint standfast_replay"); err != nil {
		return err
	}
	drawn, err := r.run(ctx, r.op.SQL)
	switch {
	case err != nil:
		return err
	case r.matches(drawn):
		_, err = r.own(ctx, "release savepoint standfast_replay")
		return err
	case drawn.Failed(), !sameShape(drawn, r.op.Digest):
		return r.differs()
	case slices.ContainsFunc(columns, func(k kept) bool { return k.isAheadOf(drawn) }):
		return r.keyRefusal("the server will hand out that key again")
	}
	// Without the DISCARD, currval and lastval would give a function or a trigger the key that was taken back.
	if _, err = r.own(ctx, "rollback to savepoint standfast_replay; release savepoint standfast_replay; discard sequences"); err != nil {
		return err
	}
	return r.keeping(ctx, withValues(r.dialect, in, columns))
}

// sameShape reports whether two runs of an INSERT have returned the same columns, and as many rows.
func sameShape(a, b *digest.Digest) bool {
	return a.Rows == b.Rows && slices.Equal(a.Returned.Names, b.Returned.Names)
}

// isAheadOf reports whether k has a key beyond those that its sequence has just given.
func (k kept) isAheadOf(drawn *digest.Digest) bool {
	return k.isKey() && highest(drawn.Returned.Column(k.place)) < highest(k.values)
}

func highest(keys []string) int64 {
	most := int64(math.MinInt64)
	for _, key := range keys {
		if n, err := strconv.ParseInt(key, 10, 64); err == nil {
			most = max(most, n)
		}
	}
	return most
}

// keepOnMySQL has the counter give the old keys, as only then does LAST_INSERT_ID() report them.
// The counter moves past them by itself.
func (r *rerun) keepOnMySQL(ctx context.Context, in *sqltext.Insert, columns []kept) error {
	i := slices.IndexFunc(columns, kept.isKey)
	if _, err := r.own(ctx, "SET insert_id = "+columns[i].values[0]); err != nil {
		return err
	}
	if err := r.keeping(ctx, withValues(r.dialect, in, slices.Delete(columns, i, i+1))); err != nil {
		return err
	}
	// A trigger may have chosen the key. The setting would then wait for the next INSERT.
	unused, err := r.own(ctx, "SELECT @@insert_id LIMIT 1")
	if err == nil && (len(unused) != 1 || unused[0][0] != "0") {
		return r.keyRefusal("a trigger chooses its key")
	}
	return err
}

// keeping runs query in place of the INSERT. It passes the same comparison as any other call.
func (r *rerun) keeping(ctx context.Context, query string) error {
	got, err := r.run(ctx, query)
	switch {
	case err != nil, r.matches(got):
		return err
	case got.Failed():
		return r.keyRefusal("the server refuses them, as when another row has got the key")
	}
	return r.differs()
}

// own runs a statement of the replay's own.
func (r *rerun) own(ctx context.Context, query string) ([][]string, error) {
	rows, err := r.link.Text(ctx, query)
	if err != nil {
		return nil, orRefusal(ctx, r.link, err, r.keyRefusal("the server refuses a statement that this takes"))
	}
	return rows, nil
}
