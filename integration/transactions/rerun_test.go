package transactions

import (
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

func TestInTxRunsAgain(t *testing.T) {
	onViews(t, func(t *testing.T, r *rig) {
		r.addProcedures(t)
		twice := func(name string, fail func(s *scene, tx h.Caller) error) {
			r.run(t, name, func(t *testing.T, s *scene) {
				runs, err := s.count(func(tx h.Caller, run int) error {
					if err := s.hit(tx, 1); err != nil || run > 1 {
						return err
					}
					return fail(s, tx)
				})
				require.NoError(t, err)
				assert.Equal(t, 2, runs)
				assert.Equal(t, []int{1}, s.stored())
			})
		}
		collide := func(s *scene, tx h.Caller) error {
			if r.postgres() {
				return tx.Exec(s.ctx, r.conflict())
			}
			s.rival()
			return errors.Join(tx.Exec(s.ctx, raiseFirst), tx.Exec(s.ctx, raiseSecond))
		}

		for _, statement := range []string{
			"call selects()", "savepoint a; rollback to a", "select 1; select 2", "select 'a; b'",
			r.Pick("set local lock_timeout = 0", "set @a = 1"), "create temporary table if not exists scratch (id int)",
		} {
			twice("a conflict after "+statement, func(s *scene, tx h.Caller) error {
				require.NoError(s.t, tx.Exec(s.ctx, statement))
				return collide(s, tx)
			})
		}

		// PostgreSQL lets neither DDL nor a procedure commit its caller's transaction.
		for _, statement := range append([]string{raiseFirst, "savepoint a"}, pick(r, []string{"create table made (id int)", "call selects()"}, nil)...) {
			twice("a lost reply to "+statement, func(s *scene, tx h.Caller) error {
				s.proxy.LoseReply(statement)
				return tx.Exec(s.ctx, statement)
			})
		}
	})
}

// The function would pass the limit in every run.
func TestInTxThatIdlesTooLong(t *testing.T) {
	onViews(t, func(t *testing.T, r *rig) {
		for name, last := range map[string]func(*scene, h.Caller) error{
			"before a statement": func(s *scene, tx h.Caller) error { return s.hit(tx, 2) },
			"before the commit":  func(*scene, h.Caller) error { return nil },
		} {
			t.Run(name, func(t *testing.T) {
				s := r.open(t, alias.Pool{URL: r.Pick("", h.Flavour("idle_write_transaction_timeout=1", "wait_timeout=1"))})
				runs, err := s.count(func(tx h.Caller, run int) error {
					if run > 1 {
						return errors.New("it ran again")
					}
					session := s.session(tx)
					require.NoError(t, s.hit(tx, 1))
					if r.postgres() {
						require.NoError(t, tx.Exec(s.ctx, "set local idle_in_transaction_session_timeout = 20"))
					} else {
						time.Sleep(time.Second) // MariaDB gives no reason, so the client's own clock must pass the limit
					}
					r.awaitEnd(t, session)
					return last(s, tx)
				})
				assert.ErrorContains(t, err, r.Pick("25P03", "idle_transaction_timeout"))
				assert.Equal(t, 1, runs)
				assert.Empty(t, s.stored())
			})
		}
	})
}

func TestInTxAfterAChangeOfTable(t *testing.T) {
	t.Parallel()
	r := start(t, pgxView, testdb.Options{})
	for name, native := range map[string]bool{"postgres": false, "pgx": true} {
		r.Native = native
		t.Run(name, func(t *testing.T) {
			r.admin(t, "alter table counters alter n type int")
			s := r.open(t, alias.Pool{MaxConns: 1})
			read := func(tx h.Caller, _ int) error {
				require.NoError(t, s.hit(tx, 1))
				_, err := tx.Int(s.ctx, "select n from counters where id = ?", 0)
				return err
			}
			_, err := s.count(read)
			require.NoError(t, err)
			r.admin(t, "alter table counters alter n type bigint", "delete from hits")
			runs, err := s.count(read)
			require.NoError(t, err)
			assert.Equal(t, 2, runs)
			assert.Equal(t, []int{1}, s.stored())

			runs, err = s.count(func(tx h.Caller, _ int) error { return tx.Exec(s.ctx, "select count(*) from counters for update") })
			assert.Equal(t, "0A000", h.SQLState(err))
			assert.Equal(t, 1, runs, "another error of the same state would come again")
		})
	}
}
