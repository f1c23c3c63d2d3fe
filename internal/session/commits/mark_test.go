package commits

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session/sqltext"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
)

func TestWhichTransactionsPostgresMarks(t *testing.T) {
	const (
		reads, writes, calls = sqltext.Reads, sqltext.Writes, sqltext.Reads | sqltext.Calls
		readOnly, noRow      = "set transaction read only", "delete from items where false"
		asks, knows          = 1, 0
	)
	for name, c := range map[string]struct {
		work          sqltext.Work
		begunReadOnly bool
		statements    []string
		want          Cover
		questions     int
	}{
		"a write":                           {writes, false, []string{addItem}, Marked, knows},
		"a write of no row":                 {writes, false, []string{noRow}, Marked, knows},
		"a write beside a function":         {writes | calls, false, []string{addItem}, Marked, asks},
		"a write with a setting":            {writes | sqltext.Configures, false, []string{addItem}, Marked, asks},
		"a read":                            {reads, false, nil, NothingWritten, asks},
		"a read that has written":           {reads, false, []string{addItem}, Marked, asks},
		"a function, which may notify":      {calls, false, nil, Marked, asks},
		"a function in a read-only one":     {calls, false, []string{readOnly}, NothingWritten, asks},
		"a notification":                    {sqltext.Notifies, false, nil, Marked, asks},
		"begun read-only":                   {reads, true, []string{readOnly}, NothingWritten, knows},
		"begun read-only, and changed":      {sqltext.Unknown, true, []string{addItem}, Marked, asks},
		"begun read-only, and notifies":     {sqltext.Notifies, true, []string{readOnly}, Unmarked, asks},
		"the same, with a temporary table":  {writes | sqltext.Notifies, true, []string{readOnly}, Unmarked, asks},
		"made read-only after a write":      {sqltext.Unknown, false, []string{addItem, readOnly}, Unmarked, asks},
		"one that drops the commit table":   {sqltext.Unknown, false, []string{"drop table standfast_commits"}, Unmarked, asks},
		"one that has taken another's role": {sqltext.Configures, false, []string{addItem, "set local role tenant"}, Marked, asks},
	} {
		t.Run(name, func(t *testing.T) {
			on(t, dsn.Postgres, func(t *testing.T, w *world) {
				tx := w.begin(w.newTable(), c.work, c.statements...)
				tx.ReadOnly = c.begunReadOnly
				require.NoError(t, tx.commit())
				assert.Equal(t, c.want, tx.marker.Cover)
				assert.Equal(t, c.questions, w.Ran(dbmodel.AskAboutTx))
				assert.Equal(t, c.want == Marked, w.left(tx.marker.Digits()) == 1)
				assert.Equal(t, c.want == Marked, tx.marker.Digits() != "")
				assert.Equal(t, c.want != Unmarked, tx.table.IsOpenOn(tx.link.Conn), "without a marker, the table is looked for again")
				tx.marker.Done()
				assert.Equal(t, c.want == Marked, tx.table.NeedsUpkeep())
			})
		})
	}
	assert.Empty(t, (*Marker)(nil).Digits())
}

func TestTableOfThatNameInAnotherSchemaDoesNotCount(t *testing.T) {
	on(t, dsn.Postgres, func(t *testing.T, w *world) {
		tx := w.begin(w.newTable(), sqltext.Unknown, addItem)
		tx.table.known.Store(&header{place: place{table: "gone.standfast_commits", schema: "gone"}})
		require.NoError(t, tx.commit())
		assert.Equal(t, Unmarked, tx.marker.Cover)
	})
}

func TestMarkerJoinsTheCommitOnlyWhereItMay(t *testing.T) {
	on(t, dsn.Postgres, func(t *testing.T, w *world) {
		table := w.newTable()
		plain, unknown, exposed := w.write(table), w.begin(table, sqltext.Unknown, addItem), w.write(table)
		tenant := w.begin(table, sqltext.Configures, addItem, "set local role tenant")
		exposed.CanJoinCommit = false
		for tx, joins := range map[*openTx]bool{plain: true, unknown: true, exposed: false, tenant: false} {
			require.NoError(t, tx.commit())
			assert.Equal(t, joins, tx.marker.JoinsCommit())
		}
		assert.Equal(t, 4, w.rows())
		assert.Equal(t, 1, w.Ran("prepare "+dbmodel.Marker), "an unknown statement may have been DEALLOCATE")
		assert.Equal(t, 1, w.Ran(`set local role "tenant"`), "deferred triggers get the caller's role back")
	})
}

func TestBehindAPoolerTheTransactionNamesItsDatabase(t *testing.T) {
	on(t, dsn.Postgres, func(t *testing.T, w *world) {
		tx := w.begin(w.newTable(), sqltext.Writes, "delete from items where false")
		tx.Server.DatabaseID = ""
		require.NoError(t, tx.commit())
		assert.Equal(t, Marked, tx.marker.Cover, "a trigger may have notified")
		w.requireSettles(tx.table, &tx.marker, true)
	})
}

func TestWhichTransactionsMySQLMarks(t *testing.T) {
	on(t, dsn.MySQL, func(t *testing.T, w *world) {
		table := w.newTable()
		coverOf := func(work sqltext.Work, readOnly bool) Cover {
			tx := w.begin(table, work)
			tx.ReadOnly = readOnly
			require.NoError(t, tx.commit())
			return tx.marker.Cover
		}
		assert.Equal(t, Marked, coverOf(sqltext.Reads, false), "a function may have written")
		assert.Equal(t, Marked, coverOf(sqltext.Unknown, false))
		assert.Equal(t, NothingWritten, coverOf(sqltext.Reads, true))
		w.On(dbmodel.Marker, mysqlError(errReadOnlyTx))
		assert.Equal(t, NothingWritten, coverOf(sqltext.Reads, false))
		w.mySQL.binlogOff = true
		assert.Equal(t, Unmarked, coverOf(sqltext.Unknown, false), "its removal would stop the replicas")
		assert.Equal(t, 2, w.rows())
	})
}

func TestMarkerThatIsRefusedAsReadOnly(t *testing.T) {
	on(t, dsn.MySQL, func(t *testing.T, w *world) {
		table := w.newTable()
		w.On(dbmodel.Marker, dbmodel.Fail("25006"), dbmodel.Fail("25006"), mysqlError(errReadOnlyTx))
		tx := w.begin(table, sqltext.Reads)
		require.NoError(t, tx.commit(), "the server decides whether it may commit")
		assert.Equal(t, Unmarked, tx.marker.Cover)
		for range 2 {
			tx = w.begin(table, sqltext.Reads)
			tx.link.Conn = endedTx{tx.link.Conn}
			assert.Error(t, tx.mark(), "the transaction is over")
		}
		w.On(dbmodel.Marker, dbmodel.Fail("25006"), dbmodel.Fail("25006"))
		tx = w.write(table)
		assert.Equal(t, engine.ReadOnly, tx.link.Classify(tx.mark()), "the commit of a write is never sent without its marker")
		assert.NoError(t, w.begin(table, sqltext.Writes|sqltext.Unknown).mark(), "its write may have failed, or been to a temporary table")
	})
	on(t, dsn.Postgres, func(t *testing.T, w *world) {
		tx := w.write(w.newTable())
		tx.CanJoinCommit = false
		w.On(dbmodel.Marker, dbmodel.Fail("25006"))
		assert.Equal(t, engine.ReadOnly, tx.link.Classify(tx.mark()), "the error has failed the transaction")
	})
}

// endedTx is a connection whose server has ended the transaction.
type endedTx struct{ engine.Conn }

func (endedTx) InTx() bool { return false }

func TestReadOnlyServerWithoutTheTable(t *testing.T) {
	onDialects(t, func(t *testing.T, w *world) {
		w.SetReadOnly(true)
		tx := w.begin(w.newTable(), sqltext.Writes)
		require.NoError(t, tx.commit())
		assert.Equal(t, Unmarked, tx.marker.Cover)
		assert.Nil(t, w.CommitRows())

		w.SetReadOnly(false)
		tx.Work = sqltext.Unknown
		w.openTable()
		_, err := tx.link.Text(t.Context(), "begin; "+addItem)
		require.NoError(t, err)
		require.NoError(t, tx.commit())
		assert.Equal(t, Unmarked, tx.marker.Cover, "it has not opened the table that is there now")
	})
}

func TestErrorsOfAMarker(t *testing.T) {
	const explained = "could not write to the table standfast_commits"
	onDialects(t, func(t *testing.T, w *world) {
		table := w.newTable()
		fail := func(step string, fault dbmodel.Fault) (*engine.Link, error) {
			tx := w.write(table)
			w.On(step, fault)
			err := tx.commit()
			require.Error(t, err)
			return tx.link, err
		}
		link, err := fail(dbmodel.Marker, dbmodel.Fail("42501"))
		assert.ErrorContains(t, err, explained)
		assert.NotErrorIs(t, err, ErrTableGone)
		assert.True(t, table.IsOpenOn(link.Conn))
		assert.False(t, link.Broken())
		assert.Equal(t, w.mySQL != nil, link.InTx(), "Commit rolls back, and Mark leaves that to its caller")

		link, err = fail(dbmodel.Marker, dbmodel.Fail("42P01"))
		assert.ErrorIs(t, err, ErrTableGone)
		assert.False(t, table.dialect.isNoTable(err), "a caller might take that for a table of its own")
		assert.False(t, table.IsOpenOn(link.Conn))

		_, err = fail(dbmodel.Marker, dbmodel.Fail("40P01"))
		assert.NotContains(t, err.Error(), explained)
		_, err = fail(dbmodel.Marker, dbmodel.Fatal("XX000"))
		assert.NotContains(t, err.Error(), explained)
		assert.Empty(t, w.Items())
	})
}

func TestErrorsAroundAMarkerOnPostgres(t *testing.T) {
	on(t, dsn.Postgres, func(t *testing.T, w *world) {
		tx := w.begin(w.newTable(), sqltext.Reads)
		w.On(dbmodel.AskAboutTx, dbmodel.Fail("XX000"))
		assert.Error(t, tx.mark())

		tx = w.write(tx.table)
		w.On("commit", dbmodel.Fail("23505"))
		err := tx.commit()
		require.Error(t, err)
		assert.NotContains(t, err.Error(), "exactly_once", "a deferred constraint is the caller's own")

		tx = w.write(tx.table)
		w.On(dbmodel.Marker, dbmodel.Fail("42501"))
		w.On("rollback", dbmodel.Fail("XX000"))
		require.Error(t, tx.commit())
		assert.True(t, tx.link.Broken(), "the transaction could not be rolled back")
	})
}
