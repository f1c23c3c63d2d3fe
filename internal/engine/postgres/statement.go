package postgres

import (
	"context"
	"database/sql/driver"
	"fmt"
	"hash/fnv"
	"hash/maphash"

	"github.com/jackc/pgx/v5"

	"github.com/standfast-db/standfast/internal/engine"
)

// withOptions puts pgx's options before the arguments of a prepared statement. They make pgx
// encode those by the types that the server has reported for it, in every query mode, as pgx's
// own database/sql driver does.
func (c *Conn) withOptions(op *engine.Op) []driver.NamedValue {
	if op.Prepared == nil {
		return op.Args
	}
	all := append(make([]driver.NamedValue, 0, 2+len(op.Args)), driver.NamedValue{Value: (*typesComment)(op.Prepared)})
	// Between two round trips outside a transaction, a pooler may move to another session.
	switch keepsSession := c.direct || c.InTx(); {
	case !c.longTexts.admit(op.SQL, op.Prepared) && keepsSession: // this mode caches nothing
		all = append(all, driver.NamedValue{Value: pgx.QueryExecModeDescribeExec})
	case c.untyped && len(op.Args) > 0: // this mode leaves no statement on the server
		all = append(all, driver.NamedValue{Value: pgx.QueryExecModeCacheDescribe})
	}
	return append(all, op.Args...)
}

const (
	// pgx bounds its caches by their number of texts. So the prepared texts over longText are
	// let in only until a connection has had maxLongTexts of them, in bytes.
	longText     = 8 << 10
	maxLongTexts = 4 << 20
)

// longTexts are those that pgx may cache on one connection.
type longTexts struct {
	hashes map[uint64]bool
	bytes  int
}

var textSeed = maphash.MakeSeed()

// admit reports whether pgx may cache query.
func (l *longTexts) admit(query string, prepared *engine.Prepared) bool {
	if len(query) <= longText {
		return true
	}
	hash := maphash.Comparable(textSeed, [2]string{query, prepared.Types})
	if !l.hashes[hash] && l.bytes < maxLongTexts {
		if l.hashes == nil {
			l.hashes = map[uint64]bool{}
		}
		l.hashes[hash], l.bytes = true, l.bytes+len(query)
	}
	return l.hashes[hash]
}

// typesComment adds the digest of a statement's types to its text. pgx caches by the text, so
// an entry with other types is not used. A tracer sees the text without it.
type typesComment engine.Prepared

func (t *typesComment) RewriteQuery(_ context.Context, _ *pgx.Conn, query string, args []any) (string, []any, error) {
	return query + "\n/* " + t.Types + " */", args, nil
}

// prepare leaves nothing on the server: pgx prepares the statement on whichever connection runs it.
func (c *Conn) prepare(ctx context.Context, query string) (*engine.Prepared, error) {
	description, err := c.pgx.Prepare(ctx, "", query)
	if err != nil {
		return nil, err
	}
	digest := fnv.New64a()
	fmt.Fprint(digest, description.ParamOIDs)
	for _, column := range description.Fields {
		fmt.Fprintln(digest, column.Name, column.DataTypeOID, column.TypeModifier)
	}
	return &engine.Prepared{Params: len(description.ParamOIDs), Types: fmt.Sprintf("%x", digest.Sum(nil))}, nil
}
