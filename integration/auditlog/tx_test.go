package auditlog

import (
	"context"
	"database/sql"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

var errRollBack = errors.New("roll back")

// txFunc gets a transaction of either view, and a way to run a statement in it.
type txFunc func(tx any, exec func(string) error) error

// onViews gives test a service on a pool of ten, and that view's InTx.
func onViews(t *testing.T, test func(s *site, v *service, inTx func(txFunc) error)) {
	harness.Views(t, func(t *testing.T, suite harness.Suite) {
		s, ctx := newSite(t, suite.Engine, testdb.Options{}), harness.Context(t)
		s.admin("CREATE TABLE items (n int)")
		s.cfg.Pools["main"] = alias.Pool{URL: s.URL(), MaxConns: 10}
		v := s.open()
		test(s, v, func(fn txFunc) error {
			if !suite.Native {
				return v.db.InTx(ctx, nil, func(tx *sql.Tx) error {
					return fn(tx, func(q string) error { _, err := tx.ExecContext(ctx, q); return err })
				})
			}
			native, err := v.db.Pgx()
			if err != nil {
				return err
			}
			return native.InTx(ctx, pgx.TxOptions{}, func(tx pgx.Tx) error {
				return fn(tx, func(q string) error { _, err := tx.Exec(ctx, q); return err })
			})
		})
	})
}

// checkFullPool has ten transactions log while all are open. One rolls back.
func checkFullPool(s *site, v *service, inTx func(txFunc) error) {
	var begun, logged, callers sync.WaitGroup
	begun.Add(10)
	logged.Add(10)
	for i := range 10 {
		callers.Go(func() {
			id, want := uuid.NewString(), map[bool]error{true: errRollBack}[i == 0]
			err := inTx(func(tx any, exec func(string) error) error {
				err := errors.Join(exec("SELECT count(*) FROM items"), exec("INSERT INTO items VALUES (1)"))
				begun.Done()
				begun.Wait()
				err = errors.Join(err, v.log.LogTx(harness.Context(s), tx, audit.Entry{ID: id}))
				logged.Done()
				logged.Wait()
				assert.NoError(s, err)
				return want
			})
			if assert.ErrorIs(s, err, want) && err == nil {
				s.ack(id)
			}
		})
	}
	callers.Wait()
	ids, err := s.ids()
	require.NoError(s, err)
	require.ElementsMatch(s, s.acked, ids)
	require.Equal(s, 9, s.count("SELECT count(*) FROM items"))
	require.Equal(s, audit.Stats{}, v.Stats())
}

func TestLogTxOnAFullPool(t *testing.T) {
	onViews(t, func(s *site, v *service, inTx func(txFunc) error) {
		s.createTable()
		checkFullPool(s, v, inTx)
	})
}

func TestLogTxMakesTheTableOnAFullPool(t *testing.T) { onViews(t, checkFullPool) }

func TestLogTxMakesTheTableAndCommitsNothing(t *testing.T) {
	onViews(t, func(s *site, v *service, inTx func(txFunc) error) {
		for _, want := range []error{errRollBack, nil} {
			require.ErrorIs(s, inTx(func(tx any, exec func(string) error) error {
				require.NoError(s, exec("INSERT INTO items VALUES (1)"))
				require.NoError(s, v.log.LogTx(s.Context(), tx, audit.Entry{}))
				require.Zero(s, s.count("SELECT count(*) FROM items"))
				return want
			}), want)
			require.Equal(s, s.count("SELECT count(*) FROM items"), s.count("SELECT count(*) FROM audit_log"))
			s.admin("DROP TABLE audit_log")
		}
		require.Equal(s, 1, s.count("SELECT count(*) FROM items"))
	})
}

func TestLogTxOnATableOfTheSitesOwn(t *testing.T) {
	onViews(t, func(s *site, v *service, inTx func(txFunc) error) {
		s.createPartitioned("id, logged_at")
		s.admin("ALTER TABLE audit_log ADD CHECK (outcome <> 'forbidden')")
		s.grantOnly("INSERT")
		e := audit.Entry{ID: uuid.NewString(), Time: time.Now(), Actor: "'\x00", Details: map[string]any{"n": 1}}
		require.NoError(s, inTx(func(tx any, _ func(string) error) error {
			require.NoError(s, v.log.LogTx(s.Context(), tx, e))
			if s.enforcesChecks() {
				require.ErrorContains(s, v.log.LogTx(s.Context(), tx, audit.Entry{Outcome: "forbidden"}), s.pick("23514", harness.Flavour("4025", "3819")))
			}
			return v.log.LogTx(s.Context(), tx, e)
		}))
		require.Equal(s, 1, s.count("SELECT count(*) FROM audit_log"))
	})
}

func TestLogTxRefusesBadInput(t *testing.T) {
	onViews(t, func(s *site, v *service, inTx func(txFunc) error) {
		ctx := s.Context()
		for _, tx := range []any{nil, v.db, v.db.DB, "tx"} {
			require.ErrorContains(s, v.log.LogTx(ctx, tx, audit.Entry{}), "must be a *sql.Tx or a pgx.Tx")
		}
		require.ErrorContains(s, v.log.LogTx(ctx, (*sql.Tx)(nil), audit.Entry{}), "a nil *sql.Tx")
		var over any
		require.NoError(s, inTx(func(tx any, _ func(string) error) error {
			over = tx
			require.ErrorIs(s, v.log.LogTx(ctx, tx, audit.Entry{ID: "17"}), audit.ErrInvalidEntry)
			return v.log.LogTx(ctx, tx, audit.Entry{})
		}))
		err := v.log.LogTx(ctx, over, audit.Entry{})
		require.True(s, errors.Is(err, sql.ErrTxDone) || errors.Is(err, pgx.ErrTxClosed), err)
		require.NoError(s, v.Close(context.Background()))
		require.ErrorIs(s, v.log.LogTx(ctx, over, audit.Entry{}), audit.ErrClosed)
		require.Equal(s, 1, s.count("SELECT count(*) FROM audit_log"))
	})
}

func TestLogTxRunsAgainWithItsTransaction(t *testing.T) {
	onViews(t, func(s *site, v *service, inTx func(txFunc) error) {
		runs := 0
		require.NoError(s, inTx(func(tx any, _ func(string) error) error {
			require.NoError(s, v.log.LogTx(s.Context(), tx, audit.Entry{}))
			if runs++; runs == 1 {
				require.NoError(s, s.node.KillConnections(s.Context()))
			}
			return v.log.LogTx(s.Context(), tx, audit.Entry{})
		}))
		require.Equal(s, 2, runs)
		require.Equal(s, 2, s.count("SELECT count(*) FROM audit_log"))
	})
}

func TestLogTxOnALenientServerCutsNothing(t *testing.T) {
	s := lenientSite(t)
	v := s.open()
	require.NoError(s, v.db.InTx(s.Context(), nil, func(tx *sql.Tx) error {
		require.NoError(s, v.log.LogTx(s.Context(), tx, audit.Entry{Actor: "fits"}))
		require.ErrorContains(s, v.log.LogTx(s.Context(), tx, audit.Entry{Actor: "too long"}), "actor")
		return nil
	}))
	require.Equal(s, 1, s.count("SELECT count(*) FROM audit_log"))
}
