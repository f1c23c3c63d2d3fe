package cuts

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"testing"

	"github.com/jackc/pgx/v5"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

func TestPgx(t *testing.T) {
	onPostgres(t, testdb.Options{}, func(t *testing.T, r rig) {
		r.check(t, "Statements", inPgxTx(pgxStatements))
		r.check(t, "Batch", inPgxTx(pgxBatch))
		r.check(t, "Savepoint", inPgxTx(pgxSavepoint))
	})
}

func inPgxTx(do func(context.Context, pgx.Tx, Author) ([]Author, error)) work {
	return func(ctx context.Context, t *testing.T, db *sql.DB, first Author) (authors []Author, err error) {
		err = pgx.BeginFunc(ctx, pgxView(t, db), func(tx pgx.Tx) error {
			authors, err = do(ctx, tx, first)
			return err
		})
		return authors, err
	}
}

const (
	uniqueViolation = "23505"

	insertBook = "insert into books (author_id, title) values ($1, $2) returning id, author_id, title"
	appendMark = "update authors set name = name || '!' where id = $1"
)

func pgxStatements(ctx context.Context, tx pgx.Tx, first Author) (_ []Author, err error) {
	if _, err := tx.Exec(ctx, appendMark, first.ID); err != nil {
		return nil, err
	}
	first.Name += "!"
	added := Author{Name: "Shelley"}
	if err := tx.QueryRow(ctx, "insert into authors (name) values ($1) returning id", added.Name).Scan(&added.ID); err != nil {
		return nil, err
	}
	rows, _ := tx.Query(ctx, insertBook, added.ID, "Frankenstein") // the rows carry its error
	added.Books, err = pgx.CollectRows(rows, pgx.RowToStructByPos[Book])
	return []Author{first, added}, err
}

func pgxBatch(ctx context.Context, tx pgx.Tx, first Author) ([]Author, error) {
	var batch pgx.Batch
	batch.Queue(appendMark, first.ID)
	first.Name += "!"
	for _, title := range []string{"Emma", "Persuasion"} {
		batch.Queue(insertBook, first.ID, title).Query(func(rows pgx.Rows) error {
			book, err := pgx.CollectExactlyOneRow(rows, pgx.RowToStructByPos[Book])
			first.Books = append(first.Books, book)
			return err
		})
	}
	err := tx.SendBatch(ctx, &batch).Close()
	return []Author{first}, err
}

// pgxSavepoint goes on after a statement has failed in a nested transaction.
func pgxSavepoint(ctx context.Context, tx pgx.Tx, first Author) (_ []Author, err error) {
	if _, err := tx.Exec(ctx, appendMark, first.ID); err != nil {
		return nil, err
	}
	first.Name += "!"
	err = pgx.BeginFunc(ctx, tx, func(tx pgx.Tx) error {
		_, err := tx.Exec(ctx, "insert into authors values ($1, 'A twin')", first.ID)
		return err
	})
	if h.SQLState(err) != uniqueViolation {
		return nil, cmp.Or(err, errors.New("the twin has been inserted"))
	}
	rows, _ := tx.Query(ctx, insertBook, first.ID, "Emma") // the rows carry its error
	first.Books, err = pgx.CollectRows(rows, pgx.RowToStructByPos[Book])
	return []Author{first}, err
}
