package postgres

import (
	"context"
	"database/sql/driver"
	"fmt"
	"hash/fnv"

	"github.com/jackc/pgx/v5"

	"github.com/standfast-db/standfast/internal/engine"
)

// Exec implements engine.Conn.
func (c *Conn) Exec(ctx context.Context, query string, args []driver.NamedValue, prepared *engine.Prepared) (driver.Result, error) {
	result, err := c.std.ExecContext(ctx, query, c.withOptions(args, prepared))
	return result, c.unmaskBadConn(ctx, err)
}

// Query implements engine.Conn.
func (c *Conn) Query(ctx context.Context, query string, args []driver.NamedValue, prepared *engine.Prepared) (driver.Rows, error) {
	rows, err := c.std.QueryContext(ctx, query, c.withOptions(args, prepared))
	return rows, c.unmaskBadConn(ctx, err)
}

// withOptions puts pgx's options before the arguments of a prepared statement. They make pgx
// encode those by the types that the server has reported for it, in every query mode, as pgx's
// own database/sql driver does.
func (c *Conn) withOptions(args []driver.NamedValue, prepared *engine.Prepared) []driver.NamedValue {
	if prepared == nil {
		return args
	}
	all := append(make([]driver.NamedValue, 0, 2+len(args)), driver.NamedValue{Value: (*typesComment)(prepared)})
	if c.untyped && len(args) > 0 { // this mode leaves no statement on the server
		all = append(all, driver.NamedValue{Value: pgx.QueryExecModeCacheDescribe})
	}
	return append(all, args...)
}

// typesComment adds the digest of a statement's types to its text. pgx caches by the text, so
// an entry with other types is not used. A tracer sees the text without it.
type typesComment engine.Prepared

func (t *typesComment) RewriteQuery(_ context.Context, _ *pgx.Conn, query string, args []any) (string, []any, error) {
	return query + "\n/* " + t.Types + " */", args, nil
}

// Prepare implements engine.Conn. It leaves nothing on the server: pgx
// prepares the statement on whichever connection runs it.
func (c *Conn) Prepare(ctx context.Context, query string) (*engine.Prepared, error) {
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
