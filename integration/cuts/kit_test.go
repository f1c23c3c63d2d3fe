package cuts

import (
	"database/sql"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool/pooltest"
)

// authorsByRun returns how many authors each run of write has stored, on a pool that hides no loss.
func (r rig) authorsByRun(t *testing.T, write func(*testing.T, *sql.DB) error) map[string]int {
	stored := map[string]int{}
	pooltest.EachCut(t, r.URL(), func(t *testing.T, db *sql.DB) {
		r.admin(t, "delete from authors")
		if err := write(t, db); runName(t) == undisturbed {
			require.NoError(t, err)
		}
		stored[runName(t)] = h.Column[int](t, r.Nodes[0], "select count(*) from authors")[0]
	})
	return stored
}

func TestALongRequestOverTLSIsOneRequest(t *testing.T) {
	h.Engines(t, func(t *testing.T, s h.Suite) {
		stored := start(t, s, testdb.Options{TLS: true}).authorsByRun(t, func(t *testing.T, db *sql.DB) error {
			_, err := db.ExecContext(h.Context(t), "insert into authors (name) values ('"+strings.Repeat("a", 60_000)+"')")
			return err
		})
		assert.Equal(t, map[string]int{undisturbed: 1, "01_Exec_request": 0, "01_Exec_reply": 1}, stored)
	})
}

func TestAReplyIsLostOnlyWhenTheWorkIsDone(t *testing.T) {
	onPostgres(t, testdb.Options{}, func(t *testing.T, r rig) {
		t.Run("a notice comes first", func(t *testing.T) {
			stored := r.authorsByRun(t, func(t *testing.T, db *sql.DB) error {
				_, err := db.ExecContext(h.Context(t),
					"do $$ begin raise notice 'soon'; perform pg_sleep(0.3); insert into authors (name) values ('Late'); end $$")
				return err
			})
			assert.Equal(t, map[string]int{undisturbed: 1, "01_Exec_request": 0, "01_Exec_reply": 1}, stored)
		})
		// The batch is larger than the sockets' buffers, and its second statement keeps the server from reading.
		t.Run("the request is still being sent", func(t *testing.T) {
			const authors = 16
			stored := r.authorsByRun(t, func(t *testing.T, db *sql.DB) error {
				var batch pgx.Batch
				batch.Queue("do $$ begin raise notice 'soon'; end $$")
				batch.Queue("select pg_sleep(0.3)")
				for range authors {
					batch.Queue("insert into authors (name) values (left($1, 1))", strings.Repeat("a", 1<<20))
				}
				return pgxView(t, db).SendBatch(h.Context(t), &batch).Close()
			})
			assert.Equal(t, authors, stored["02_SendBatch_reply"], "%v", stored)
		})
	})
}
