// Package auditsql is the audit table on each engine: its DDL, an insert that
// can be repeated safely, and the classification of the server's errors.
//
// It keeps nothing in a session and opens no transaction, so it works behind a
// pooler. It needs no privilege but INSERT on a table that exists.
package auditsql

import (
	"context"
	"database/sql"
	"fmt"
	"regexp"
	"strings"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/spool"
	"github.com/standfast-db/standfast/pool"
)

const columns = "(id, logged_at, logger, actor, action, resource, outcome, details)"

// errorClass is what an error says about an insert.
type errorClass int

const (
	classOther    errorClass = iota // nothing about these entries: a later try may work
	classNoTable                    // the table is missing
	classBadEntry                   // one of the entries is refused
)

type dialect interface {
	ddl() string
	// insert stores those of the entries that the table lacks.
	insert(ctx context.Context, db *sql.DB, entries []*spool.Entry) error
	classify(err error) errorClass
}

// Table is an audit table. It is safe for concurrent use.
type Table struct {
	dialect dialect
	name    string
}

var namePart = regexp.MustCompile(`^\w{1,63}$`)

// New checks the table's name, which may have a schema, and does no I/O.
func New(engine dsn.Engine, name string) (*Table, error) {
	parts := strings.Split(name, ".")
	for _, part := range parts {
		if len(parts) > 2 || !namePart.MatchString(part) {
			return nil, fmt.Errorf("table %q: want name or schema.name, each of 1 to 63 ASCII letters, digits or _", name)
		}
	}
	quoted := func(quote string) string { return quote + strings.Join(parts, quote+"."+quote) + quote }
	switch engine {
	case dsn.Postgres:
		// Folded as PostgreSQL folds a bare name, so that a query needs no quotes.
		return &Table{newPostgres(strings.ToLower(quoted(`"`))), name}, nil
	case dsn.MySQL, "mariadb":
		return &Table{mysql{quoted("`")}, name}, nil
	}
	return nil, fmt.Errorf("engine %q: want postgres, mysql or mariadb", engine)
}

// DDL returns the statement that makes the table.
func (t *Table) DDL() string { return t.dialect.ddl() }

// Insert commits the entries that are not in the table yet, and makes the table
// if it is missing. An entry that the server refuses for its content stops no
// other: rejected holds the reason, by index. After an error, any of the
// entries may be in the table.
func (t *Table) Insert(ctx context.Context, db *sql.DB, entries []*spool.Entry) (rejected map[int]error, err error) {
	rejected, err = t.insertBisecting(ctx, db, entries, 0, nil)
	if t.classify(err) != classNoTable {
		return rejected, err
	}
	// Another process may win the race to make it, so only the insert counts.
	_, createErr := db.ExecContext(ctx, t.DDL())
	rejected, err = t.insertBisecting(ctx, db, entries, 0, nil)
	if createErr != nil && t.classify(err) == classNoTable {
		return nil, fmt.Errorf("the table %s is missing and could not be made (audit.Schema gives its DDL): %w", t.name, createErr)
	}
	return rejected, err
}

// classify returns the class of an insert's error. An insert that was never sent
// is always classOther, because a failed connect can carry any server code.
func (t *Table) classify(err error) errorClass {
	if err == nil || pool.SafeToRetry(err) {
		return classOther
	}
	return t.dialect.classify(err)
}

// insertBisecting inserts entries. If the server refuses one, it tries each half
// in turn until the refused entries are isolated. first is the index of
// entries[0] in the whole batch.
func (t *Table) insertBisecting(ctx context.Context, db *sql.DB, entries []*spool.Entry, first int, rejected map[int]error) (map[int]error, error) {
	err := t.dialect.insert(ctx, db, entries)
	if t.classify(err) != classBadEntry {
		return rejected, err
	}
	if len(entries) == 1 {
		if rejected == nil {
			rejected = map[int]error{}
		}
		rejected[first] = err
		return rejected, nil
	}
	half := len(entries) / 2
	if rejected, err = t.insertBisecting(ctx, db, entries[:half], first, rejected); err != nil {
		return nil, err
	}
	return t.insertBisecting(ctx, db, entries[half:], first+half, rejected)
}
