package libpq

import (
	"context"
	"database/sql"
	"fmt"
	"strings"
	"testing"

	"github.com/lib/pq"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/pool"
)

func TestAServersErrorHasEveryField(t *testing.T) {
	plain, ours := pair(t, "")
	_, once := pair(t, "exactly_once=true")
	name := table(t, plain, "id int primary key, a int not null default 1, late int unique deferrable initially deferred")
	exec(t, plain, "insert into "+name+" values (1, 1, 1)")
	ctx := h.Context(t)
	ways := map[string]func(db *sql.DB, query string, args []any) error{
		"Exec": func(db *sql.DB, query string, args []any) error {
			_, err := db.ExecContext(ctx, query, args...)
			return err
		},
		"Query": func(db *sql.DB, query string, args []any) error {
			rows, err := db.QueryContext(ctx, query, args...)
			if err != nil {
				return err
			}
			for rows.Next() {
			}
			return rows.Err()
		},
		"QueryRow": func(db *sql.DB, query string, args []any) error {
			return db.QueryRowContext(ctx, query, args...).Scan(new(any))
		},
		"Prepare": func(db *sql.DB, query string, args []any) error {
			stmt, err := db.PrepareContext(ctx, query)
			if err == nil {
				defer stmt.Close()
				_, err = stmt.ExecContext(ctx, args...)
			}
			return err
		},
		"Commit": func(db *sql.DB, query string, args []any) error {
			tx := begin(t, db)
			if _, err := tx.ExecContext(ctx, query, args...); err != nil {
				require.NoError(t, tx.Rollback())
				return err
			}
			return tx.Commit()
		},
	}
	for query, args := range map[string][]any{
		"selec 1":                                                nil,
		"select lower(1, $1)":                                    {`\`},
		"insert into TABLE values ($1)":                          {1},
		"insert into TABLE values (2, null)":                     nil,
		"insert into TABLE values (2, 1, 1)":                     nil,
		"insert into TABLE values (2, 1, $1) returning id":       {1},
		"select 1 / (3 - g) from generate_series(1, $1) g":       {5},
		"select $1::information_schema.cardinal_number":          {-1},
		"do $$ begin execute 'select no_such_column'; end $$":    nil,
		"do $$ begin raise 'no' using errcode = 'ZZ123'; end $$": nil,
	} {
		query = strings.ReplaceAll(query, "TABLE", name)
		for way, call := range ways {
			want := call(plain, query, args)
			require.NotEmpty(t, code(t, want))
			assert.Equal(t, showError(want), showError(call(ours, query, args)), "%s: %s", way, query)
			assert.Equal(t, showError(want), showError(call(once, query, args)), "%s with exactly_once: %s", way, query)
		}
	}
}

func TestARefusedLogin(t *testing.T) {
	for options, want := range map[string]string{"dbname=none": "3D000", "password=wrong": "28P01", "no_such_variable=1": "42704"} {
		plain, ours := pair(t, options)
		refusal := plain.PingContext(h.Context(t))
		if want == "42704" { // lib/pq takes it for a bad connection
			require.Error(t, refusal)
		} else {
			assert.Equal(t, showError(refusal), showError(ours.PingContext(h.Context(t))))
		}
		_, err := ours.BeginTx(h.Context(t), nil)
		assert.Equal(t, want, code(t, err))
	}
}

func TestTheCommitOfAFailedTransaction(t *testing.T) {
	onEach(t, func(t *testing.T, db *sql.DB) {
		name, tx := table(t, db, "id int"), begin(t, db)
		exec(t, tx, "insert into "+name+" values (1)")
		_, err := tx.ExecContext(h.Context(t), "select 1/0")
		require.Error(t, err)
		_, err = tx.ExecContext(h.Context(t), "select 1")
		assert.Equal(t, "25P02", code(t, err))
		assert.Same(t, pq.ErrInFailedTransaction, tx.Commit())
		assert.Zero(t, ask[int](t, db, "select count(*) from "+name))
	})
}

func TestRetryKnowsAConflictInLibpqsType(t *testing.T) {
	_, db := pair(t, "")
	for state, wantRuns := range map[string]int{"40001": 3, "40P01": 3, "23505": 1} {
		runs := 0
		err := pool.Retry(h.Context(t), func(ctx context.Context) error {
			tx, err := db.BeginTx(ctx, nil)
			require.NoError(t, err)
			if runs++; runs == 3 {
				return tx.Commit()
			}
			_, err = tx.ExecContext(ctx, fmt.Sprintf("do $$ begin raise 'no' using errcode = '%s'; end $$", state))
			assert.Equal(t, state, code(t, err))
			require.NoError(t, tx.Rollback())
			return err
		})
		assert.Equal(t, wantRuns, runs, state)
		assert.Equal(t, wantRuns == 3, err == nil)
	}
}
