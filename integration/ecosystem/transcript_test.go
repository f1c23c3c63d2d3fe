package ecosystem

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
)

// transcript notes all that a script can observe. A script runs once on the
// plain driver and once on Standfast, and the two transcripts must be equal.
type transcript struct {
	h.Suite
	t     *testing.T
	ctx   context.Context
	lines []string
}

func newTranscript(t *testing.T, s h.Suite) *transcript {
	return &transcript{Suite: s, t: t, ctx: h.Context(t)}
}

// varying matches what differs between any two runs: addresses and session numbers.
var varying = regexp.MustCompile(`0xc[0-9a-f]{6,}|0x[0-9a-f]{11,}|conn=\d+`)

func (r *transcript) note(values ...any) {
	var line strings.Builder
	for _, v := range values {
		if err, ok := v.(error); ok {
			fmt.Fprintf(&line, "error %q %s; ", varying.ReplaceAllString(err.Error(), "?"), identity(err))
		} else if data, ok := v.([]byte); ok {
			fmt.Fprintf(&line, "bytes %q, nil: %t; ", data, data == nil)
		} else {
			fmt.Fprintf(&line, "%T %#v; ", v, v)
		}
	}
	r.lines = append(r.lines, line.String())
}

var errOwn = errors.New("the caller's own error")

// identity is what errors.As and errors.Is find in err.
func identity(err error) string {
	var found []any
	if server, ok := errors.AsType[*pgconn.PgError](err); ok {
		found = append(found, server.Code, server.ConstraintName)
	}
	if server, ok := errors.AsType[*mysql.MySQLError](err); ok {
		found = append(found, server.Number)
	}
	for _, target := range []error{errOwn, sql.ErrNoRows, sql.ErrTxDone, context.Canceled, context.DeadlineExceeded} {
		found = append(found, errors.Is(err, target))
	}
	return fmt.Sprint(found)
}

// ok and fails keep a script from passing because it is broken on both sides.
func (r *transcript) ok(err error) {
	r.t.Helper()
	if !assert.NoError(r.t, err) {
		r.t.FailNow()
	}
}

func (r *transcript) fails(err error) {
	r.t.Helper()
	assert.Error(r.t, err)
	r.note(err)
}

// sql turns each "?" into the engine's placeholder.
func (r *transcript) sql(query string) string {
	for n := 1; r.Engine == dsn.Postgres && strings.Contains(query, "?"); n++ {
		query = strings.Replace(query, "?", "$"+strconv.Itoa(n), 1)
	}
	return query
}

type querier interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
	QueryContext(context.Context, string, ...any) (*sql.Rows, error)
}

func (r *transcript) exec(q querier, query string, args ...any) error {
	r.note(query)
	return r.result(q.ExecContext(r.ctx, r.sql(query), args...))
}

func (r *transcript) query(q querier, query string, args ...any) error {
	r.note(query)
	return r.rows(q.QueryContext(r.ctx, r.sql(query), args...))
}

func (r *transcript) result(result sql.Result, err error) error {
	if r.note(err); err == nil {
		r.note(result.RowsAffected())
		r.note(result.LastInsertId())
	}
	return err
}

// rows notes the columns and values of every result set.
func (r *transcript) rows(rows *sql.Rows, err error) error {
	if r.note(err); err != nil {
		return err
	}
	for more := true; more; more = rows.NextResultSet() {
		types, err := rows.ColumnTypes()
		r.note(err)
		values, targets := make([]any, len(types)), make([]any, len(types))
		for i, column := range types {
			r.note(column.Name(), column.DatabaseTypeName(), fmt.Sprint(column.ScanType()))
			r.note(column.Length())
			r.note(column.Nullable())
			r.note(column.DecimalSize())
			targets[i] = &values[i]
		}
		for rows.Next() {
			r.ok(rows.Scan(targets...))
			r.note(values...)
		}
	}
	r.note(rows.Err(), rows.Close())
	return rows.Err()
}

// sameLines shows the first differences, each with what led to it.
func sameLines(t *testing.T, plain, ours []string) {
	t.Helper()
	assert.Equal(t, len(plain), len(ours), "lines in the transcript")
	for i, shown := 0, 0; i < min(len(plain), len(ours)) && shown < 3; i++ {
		if plain[i] != ours[i] {
			shown++
			t.Errorf("after\n%.600s\nplain:     %.400s\nStandfast: %.400s", strings.Join(plain[max(0, i-2):i], "\n"), plain[i], ours[i])
		}
	}
}
