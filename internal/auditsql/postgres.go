package auditsql

import (
	"context"
	"database/sql"
	"errors"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/standfast-db/standfast/internal/spool"
)

type postgres struct {
	table          string
	byID, byAnyKey inserts
	// insertOnly is set for a user who may not read the id column, which naming
	// it in ON CONFLICT requires.
	insertOnly atomic.Bool
}

// inserts holds the texts for one entry and for several.
type inserts struct{ one, many string }

func newPostgres(table string) *postgres {
	head := "INSERT INTO " + table + " " + columns
	texts := func(conflict string) inserts {
		return inserts{
			one: head + " VALUES ($1, $2, $3, $4, $5, $6, $7, $8) " + conflict,
			many: head + " SELECT * FROM unnest($1::text[]::uuid[], $2::text[]::timestamptz[], $3::text[], $4::text[]," +
				" $5::text[], $6::text[], $7::text[], $8::text[]::jsonb[]) " + conflict,
		}
	}
	return &postgres{table: table, byID: texts("ON CONFLICT (id) DO NOTHING"), byAnyKey: texts("ON CONFLICT DO NOTHING")}
}

func (p *postgres) ddl() string {
	return "CREATE TABLE IF NOT EXISTS " + p.table + ` (
  id        uuid        PRIMARY KEY,
  logged_at timestamptz NOT NULL,
  logger    text        NOT NULL,
  actor     text        NOT NULL,
  action    text        NOT NULL,
  resource  text        NOT NULL,
  outcome   text        NOT NULL,
  details   jsonb       NOT NULL
)`
}

func (p *postgres) insert(ctx context.Context, db *sql.DB, entries []*spool.Entry) error {
	if !p.insertOnly.Load() {
		if err := p.byID.run(ctx, db, entries); pgCode(err) != "42501" {
			return err
		}
	}
	err := p.byAnyKey.run(ctx, db, entries)
	if err == nil {
		p.insertOnly.Store(true)
	}
	return err
}

func (q inserts) run(ctx context.Context, db *sql.DB, entries []*spool.Entry) error {
	const width = 8
	n := len(entries)
	cells := make([]string, width*n) // column by column
	for row, e := range entries {
		for column, cell := range [width]string{
			e.ID, e.Time.UTC().Format(time.RFC3339Nano), e.Logger, e.Actor, e.Action, e.Resource, e.Outcome, string(e.Details),
		} {
			cells[column*n+row] = cell
		}
	}
	query, args := q.many, make([]any, width)
	for column := range args {
		if n == 1 {
			query, args[column] = q.one, cells[column]
		} else {
			args[column] = cells[column*n : (column+1)*n]
		}
	}
	_, err := db.ExecContext(ctx, query, args...)
	return err
}

func (*postgres) classify(err error) errorClass {
	code := pgCode(err)
	in := func(class string) bool { return strings.HasPrefix(code, class) }
	switch {
	case code == "42P01":
		return classNoTable
	case code == "23502": // no NULL is ever sent, so the table has a column too many
		return classOther
	case in("22"), in("23"), in("44"), in("54"), in("P0"): // data, constraint, a view's check, limit, a trigger's RAISE
		return classBadEntry
	case code != "" && !strings.Contains("0123457FHPX", code[:1]): // a class of the site's own, from a trigger
		return classBadEntry
	}
	return classOther
}

func pgCode(err error) string {
	if server, ok := errors.AsType[*pgconn.PgError](err); ok {
		return server.Code
	}
	return ""
}
