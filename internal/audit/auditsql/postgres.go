package auditsql

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/standfast-db/standfast/internal/audit/spool"
	pg "github.com/standfast-db/standfast/internal/engine/postgres"
	"github.com/standfast-db/standfast/internal/engine/servererr"
)

// skipRule is how an insert skips the entries that the table has. Each rule asks
// less of the table and the user than the one before.
type skipRule int32

const (
	// onID needs a key on id alone, and the right to read id.
	onID skipRule = iota
	// onLookup is for a key with more columns, as a partitioned table must have. It
	// looks the ID up, since the key would let it in again with another time.
	onLookup
	// onAnyKey is for a user who may not read id.
	onAnyKey
)

type postgres struct {
	table    string
	plain    inserts
	skipping [onAnyKey + 1]inserts
	rule     atomic.Int32 // the skipRule that last worked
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
	ifAbsent := func(id string) string {
		return " WHERE NOT EXISTS (SELECT FROM " + table + " AS t WHERE t.id = " + id + ")"
	}
	p := &postgres{table: table, plain: texts("")}
	p.skipping[onID] = texts("ON CONFLICT (id) DO NOTHING")
	p.skipping[onAnyKey] = texts("ON CONFLICT DO NOTHING")
	p.skipping[onLookup] = inserts{
		one: head + " SELECT $1::uuid, $2::timestamptz, $3::text, $4::text, $5::text, $6::text, $7::text, $8::jsonb" +
			ifAbsent("$1::uuid") + " ON CONFLICT DO NOTHING",
		many: head + " SELECT DISTINCT ON (id) id, at, a, b, c, d, e, f FROM unnest($1::text[]::uuid[], $2::text[]::timestamptz[]," +
			" $3::text[], $4::text[], $5::text[], $6::text[], $7::text[], $8::text[]::jsonb[])" +
			" WITH ORDINALITY AS batch (id, at, a, b, c, d, e, f, place)" +
			ifAbsent("batch.id") + " ORDER BY id, place ON CONFLICT DO NOTHING",
	}
	return p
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

func (p *postgres) creation() string { return pg.CreateShared(p.ddl(), p.table, "SELECT, INSERT") }

func (p *postgres) insert(ctx context.Context, c conn, entries []*spool.Entry) (*followUp, error) {
	watch := new(pg.CommitWatch)
	written, rule, err := p.insertNew(ctx, c, entries, watch)
	if err != nil {
		return nil, err
	}
	mayHideRefusal := written < int64(len(entries)) && rule != onID
	waited := written > 0 && !watch.Cancelled()
	if waited && !mayHideRefusal {
		return nil, nil
	}
	next := new(followUp)
	next.run = func(tx conn) error {
		if mayHideRefusal {
			if err := p.findRefused(ctx, tx, entries, &next.watch); err != nil {
				return err
			}
		}
		return p.awaitStandby(ctx, tx, entries[0], &next.watch)
	}
	return next, nil
}

// insertNew inserts by the first skipRule that the server accepts.
func (p *postgres) insertNew(ctx context.Context, c conn, entries []*spool.Entry, watch *pg.CommitWatch) (written int64, rule skipRule, err error) {
	const noSuchKey, denied = "42P10", "42501"
	for rule = skipRule(p.rule.Load()); ; {
		err = atomically(ctx, c, func() (err error) {
			written, err = p.skipping[rule].run(ctx, c, entries, watch)
			return err
		})
		switch code := servererr.PostgresCode(err); {
		case err == nil:
			p.rule.Store(int32(rule))
			return written, rule, nil
		case code == noSuchKey && rule == onID:
			keys, err := p.keys(ctx, c)
			if err != nil || !slices.ContainsFunc(keys, uniqueKey.stopsRepeats) {
				return 0, rule, cmp.Or(err, errNoKey)
			}
			rule = onLookup
		case code == denied && rule != onAnyKey:
			rule = onAnyKey
		default:
			return 0, rule, err
		}
	}
}

func (q inserts) run(ctx context.Context, c conn, entries []*spool.Entry, watch *pg.CommitWatch) (int64, error) {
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
	query, args := q.many, append(make([]any, 0, 1+width), watch)
	for column := range width {
		if n == 1 {
			query, args = q.one, append(args, cells[column])
		} else {
			args = append(args, cells[column*n:(column+1)*n])
		}
	}
	return c.exec(ctx, query, args...)
}

func (*postgres) classify(err error) errorClass {
	code := servererr.PostgresCode(err)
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

// isNoPartition reports whether the table has no partition for an entry.
func isNoPartition(err error) bool {
	server, ok := errors.AsType[*pgconn.PgError](err)
	return ok && server.Code == "23514" && server.Routine == "ExecFindPartition"
}
