// Package auditsql is the audit table on each engine: its DDL, an insert that
// can be repeated safely, and the classification of the server's errors.
//
// It keeps nothing in a session, so it works behind a pooler. It needs no
// privilege but INSERT on a table that exists.
//
// New entries take one statement. Meeting an entry's row is not enough to call it
// stored: its commit may have been cut off while it waited for a synchronous
// standby, which leaves a row that is visible on the writer alone. So such an
// insert is followed by a transaction whose commit waits for the standby.
package auditsql

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"

	"github.com/standfast-db/standfast/internal/audit/link"
	"github.com/standfast-db/standfast/internal/audit/spool"
	"github.com/standfast-db/standfast/internal/dsn"
	pg "github.com/standfast-db/standfast/internal/engine/postgres"
	"github.com/standfast-db/standfast/internal/session/sqltext"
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

// ErrUnconfirmed means that entries are in the writer's table, and that a
// failover could still lose them. A later try may succeed.
var ErrUnconfirmed = errors.New("the synchronous standby has not confirmed the commit")

type dialect interface {
	ddl() string
	// creation is ddl as the logger runs it.
	creation() string
	// insert stores those of the entries that the table lacks. If one statement
	// does not settle that, it returns what is left to do.
	insert(ctx context.Context, c conn, entries []*spool.Entry) (*followUp, error)
	classify(err error) errorClass
	// lacksStandby reports whether commits wait for a standby, and none is connected.
	lacksStandby(ctx context.Context, c conn) (bool, error)
	// checkInsert and checkCreate return what an insert, or the DDL, would fail with.
	checkInsert(ctx context.Context, tx conn) error
	checkCreate(ctx context.Context, tx conn) error
}

// followUp is the rest of an insert. The entries are stored once it has run in a
// transaction, and that has committed on the same writer.
type followUp struct {
	run   func(tx conn) error
	watch pg.CommitWatch // of that commit
}

// Table is an audit table. It is safe for concurrent use.
type Table struct {
	dialect dialect
	name    string
}

// New checks the table's name, which may have a schema, and does no I/O.
func New(engine dsn.Engine, name string) (*Table, error) {
	parts, err := sqltext.SplitTableName(name)
	if err != nil {
		return nil, err
	}
	quoted := func(quote string) string { return quote + strings.Join(parts, quote+"."+quote) + quote }
	switch engine {
	case dsn.Postgres:
		// Folded as PostgreSQL folds a bare name, so that a query needs no quotes.
		return &Table{newPostgres(strings.ToLower(quoted(`"`))), name}, nil
	case dsn.MySQL, "mariadb":
		return &Table{newMySQL(quoted("`"), parts), name}, nil
	}
	return nil, fmt.Errorf("engine %q: want postgres, mysql or mariadb", engine)
}

// DDL returns the statement that makes the table.
func (t *Table) DDL() string { return t.dialect.ddl() }

// Insert commits the entries that are not in the table yet, and makes the table
// if it is missing. An entry that the server refuses for its content stops no
// other: rejected holds the reason, by index. After an error, any of the
// entries may be in the table. db is that of an alias.
func (t *Table) Insert(ctx context.Context, db *sql.DB, entries []*spool.Entry) (rejected map[int]error, err error) {
	rejected, err = t.insertBisecting(ctx, db, entries, 0, nil)
	if t.classify(err) != classNoTable {
		return rejected, err
	}
	// Another process may win the race to make it, so only the insert counts.
	_, createErr := db.ExecContext(ctx, t.dialect.creation())
	rejected, err = t.insertBisecting(ctx, db, entries, 0, nil)
	if createErr != nil && t.classify(err) == classNoTable {
		return nil, t.notMade(createErr)
	}
	return rejected, err
}

// InsertTx inserts entry in a caller's transaction, which is a *sql.Tx or a
// pgx.Tx. If the table is missing, it calls create with the DDL. That must not
// run in the transaction: MySQL would commit it, and on PostgreSQL all other
// transactions would wait for its end.
func (t *Table) InsertTx(ctx context.Context, tx any, entry *spool.Entry, create func(ctx context.Context, ddl string) error) error {
	c, err := txConn(tx)
	if err != nil {
		return err
	}
	_, isPgx := c.(pgxConn)
	if _, isMySQL := t.dialect.(mysql); isPgx && isMySQL {
		return errors.New("the transaction is a pgx.Tx, and the alias is on MySQL")
	}
	insert := func() error {
		next, err := t.dialect.insert(ctx, c, []*spool.Entry{entry})
		if next != nil {
			return next.run(c)
		}
		return err
	}
	if err := insert(); t.classify(err) != classNoTable {
		return err
	}
	createErr := create(ctx, t.dialect.creation())
	switch err := insert(); {
	case t.classify(err) != classNoTable:
		return err
	case createErr != nil:
		return t.notMade(createErr)
	default:
		return fmt.Errorf("the transaction does not see the table %s; it must be on the alias's database: %w", t.name, err)
	}
}

// Ping returns nil if the writer answers, and is not known to have lost its
// synchronous standby. An administrator can end a commit's wait for that standby,
// and the client may not be told, so past commits are in doubt until it is back.
func (t *Table) Ping(ctx context.Context, db *sql.DB) error {
	if err := db.PingContext(ctx); err != nil {
		return err
	}
	// A site may hide the state of replication from the user.
	if lacks, err := t.dialect.lacksStandby(ctx, sqlConn{db}); err == nil && lacks {
		return ErrUnconfirmed
	}
	return nil
}

func (t *Table) notMade(cause error) error {
	return fmt.Errorf("the table %s is missing and could not be made (audit.Schema gives its DDL): %w", t.name, cause)
}

// commit inserts all the entries that the table lacks, or fails.
func (t *Table) commit(ctx context.Context, db *sql.DB, entries []*spool.Entry) error {
	alias := db.Driver().(link.Alias)
	for {
		epoch := alias.State().Epoch
		next, err := t.dialect.insert(ctx, sqlConn{db}, entries)
		if next == nil {
			return err
		}
		// A commit on a new writer says nothing about rows that the old one had.
		if err := next.commit(ctx, db); err != nil || alias.State().Epoch == epoch {
			return err
		}
	}
}

func (f *followUp) commit(ctx context.Context, db *sql.DB) error {
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // it fails after a commit, or with the connection
	if err := f.run(sqlConn{tx}); err != nil {
		return err
	}
	if err := tx.Commit(); err != nil || !f.watch.Cancelled() {
		return err
	}
	return ErrUnconfirmed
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
	err := t.commit(ctx, db, entries)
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
