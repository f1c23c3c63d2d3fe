package cuts

import (
	"context"
	"database/sql"
	"fmt"
	"testing"

	"github.com/jmoiron/sqlx"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// TestSqlx runs over TLS, where the server has it.
func TestSqlx(t *testing.T) {
	h.Engines(t, func(t *testing.T, s h.Suite) {
		r := start(t, s, testdb.Options{TLS: !s.OnMySQL() || testdb.MySQLVersion().HasTLS()})
		r.check(t, "Named", r.inSqlxTx(r.sqlxNamed))
		r.check(t, "Prepared", r.inSqlxTx(sqlxPrepared))
	})
}

func (r rig) inSqlxTx(do func(context.Context, *sqlx.Tx, Author) ([]Author, error)) work {
	return func(ctx context.Context, _ *testing.T, db *sql.DB, first Author) ([]Author, error) {
		tx, err := sqlx.NewDb(db, r.Pick("pgx", "mysql")).BeginTxx(ctx, nil)
		if err != nil {
			return nil, err
		}
		defer tx.Rollback() //nolint:errcheck // it fails after the commit
		authors, err := do(ctx, tx, first)
		if err != nil {
			return nil, err
		}
		return authors, tx.Commit()
	}
}

// sqlxNamed locks a row, and adds an author with a book.
func (r rig) sqlxNamed(ctx context.Context, tx *sqlx.Tx, first Author) (_ []Author, err error) {
	var found Author
	if err := tx.GetContext(ctx, &found, tx.Rebind("select id, name from authors where id = ? for update"), first.ID); err != nil {
		return nil, err
	}
	added := Author{Name: "Not " + found.Name}
	if added.ID, err = r.insertNamed(ctx, tx, "insert into authors (name) values (:name)", added); err != nil {
		return nil, err
	}
	book := Book{AuthorID: added.ID, Title: "Evelina"}
	book.ID, err = r.insertNamed(ctx, tx, "insert into books (author_id, title) values (:author_id, :title)", book)
	added.Books = []Book{book}
	return []Author{found, added}, err
}

// insertNamed gets the new key in the engine's usual way.
func (r rig) insertNamed(ctx context.Context, tx *sqlx.Tx, insert string, row any) (id int64, err error) {
	insert, args, err := tx.BindNamed(insert, row)
	if err != nil {
		return 0, err
	}
	if r.Suite.Engine == dsn.Postgres {
		err = tx.GetContext(ctx, &id, insert+" returning id", args...)
		return id, err
	}
	result, err := tx.ExecContext(ctx, insert, args...)
	if err != nil {
		return 0, err
	}
	return result.LastInsertId()
}

// sqlxPrepared appends to a name twice, so that a doubled or a missing update shows, and reads it back.
func sqlxPrepared(ctx context.Context, tx *sqlx.Tx, first Author) (authors []Author, err error) {
	stmt, err := tx.PreparexContext(ctx, tx.Rebind("update authors set name = concat(name, '!') where id = ?"))
	if err != nil {
		return nil, err
	}
	defer stmt.Close()
	for range 2 {
		if _, err := stmt.ExecContext(ctx, first.ID); err != nil {
			return nil, err
		}
	}
	if err := tx.SelectContext(ctx, &authors, "select id, name from authors"); err != nil {
		return nil, err
	}
	if first.Name += "!!"; len(authors) != 1 || authors[0].Name != first.Name {
		return nil, fmt.Errorf("the transaction has read %v, and not %v", authors, first)
	}
	return authors, nil
}
