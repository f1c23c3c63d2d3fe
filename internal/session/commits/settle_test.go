package commits

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/session/sqltext"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
)

func TestSettlingTellsWhatHasHappened(t *testing.T) {
	for name, between := range map[string]func(*world){
		"on the same server": func(*world) {}, "after a restart": (*world).restart, "after a failover": (*world).failOver,
	} {
		t.Run(name, func(t *testing.T) {
			onDialects(t, func(t *testing.T, w *world) {
				table := w.newTable()
				stored, lost := w.lose(table, dbmodel.LoseReply()), w.lose(table, dbmodel.LoseRequest())
				between(w)
				for range 2 {
					w.requireSettles(table, stored, true)
					w.requireSettles(table, lost, false)
				}
				assert.Len(t, w.Items(), 1)
				assert.Equal(t, dbmodel.CommitRow{Applied: true, Asked: 2}, w.CommitRows()[stored.Digits()], "each answer has written, and so waited for the standby")
				assert.Equal(t, dbmodel.CommitRow{Asked: 1}, w.CommitRows()[lost.Digits()])
			})
		})
	}
}

func TestSettlingWaitsForACommitUnderWay(t *testing.T) {
	onDialects(t, func(t *testing.T, w *world) {
		table := w.newTable()
		w.requireSettles(table, w.lose(table, dbmodel.DeliverLate(time.Minute)), true)
		assert.Len(t, w.Items(), 1)
	})
}

func TestTombstoneStopsALateMarker(t *testing.T) {
	onDialects(t, func(t *testing.T, w *world) {
		tx := w.write(w.newTable())
		w.On(dbmodel.Marker, dbmodel.DeliverLate(time.Minute))
		require.Error(t, tx.commit())
		w.requireSettles(tx.table, &tx.marker, false)
		time.Sleep(2 * time.Minute)
		assert.Equal(t, 1, w.Ran(dbmodel.Marker))
		assert.Empty(t, w.Items())
		w.requireSettles(tx.table, &tx.marker, false)
	})
}

func TestMissingMarkerProvesNothingAfterARemoval(t *testing.T) {
	for name, remove := range map[string]func(*world){
		"emptied":                  func(w *world) { w.Exec("truncate standfast_commits") },
		"emptied before a restart": func(w *world) { w.Exec("truncate standfast_commits"); w.restart() },
		"made again by another":    func(w *world) { w.Exec("drop table standfast_commits"); w.openTable() },
		"swept":                    func(w *world) { time.Sleep(keepFor + time.Second); w.use(w.newTable()) },
	} {
		t.Run(name, func(t *testing.T) {
			onDialects(t, func(_ *testing.T, w *world) {
				table := w.newTable()
				m := w.lose(table, dbmodel.LoseReply())
				remove(w)
				w.requireUnsettled(table, m, errNoEvidence)
			})
		})
	}
}

func TestSettlingMakesADroppedTableAgain(t *testing.T) {
	onDialects(t, func(_ *testing.T, w *world) {
		table := w.newTable()
		m := w.lose(table, dbmodel.LoseReply())
		w.Exec("drop table standfast_commits")
		w.requireUnsettled(table, m, ErrNotYet)
		w.requireUnsettled(table, m, errNoEvidence)
	})
}

func TestNewWriterThatLacksTheTable(t *testing.T) {
	same := func(_ *world, table *Table) *Table { return table }
	for name, c := range map[string]struct {
		// before and after the commit, each returns the table to go on with.
		before, after func(*world, *Table) *Table
		want          error
	}{
		"lacks the commit too, if the table is new": {same, same, nil},
		"also once the header was read again":       {func(w *world, table *Table) *Table { w.use(table); return table }, same, nil},
		"the table is old":                          {func(_ *world, table *Table) *Table { time.Sleep(newTableFor); return table }, same, errNoEvidence},
		"another process has made it":               {func(w *world, _ *Table) *Table { return w.newTable() }, same, errNoEvidence},
		"it was made before a restart":              {func(w *world, table *Table) *Table { w.restart(); return table }, same, errNoEvidence},
		"a reload has come between":                 {same, func(w *world, _ *Table) *Table { return w.newTable() }, errNoEvidence},
		"another process has made it again": {func(w *world, table *Table) *Table {
			w.Exec("truncate standfast_commits")
			w.openTable()
			w.use(table)
			return table
		}, same, errNoEvidence},
	} {
		t.Run(name, func(t *testing.T) {
			onDialects(t, func(_ *testing.T, w *world) {
				table := c.before(w, w.openTable())
				m := w.lose(table, dbmodel.LoseReply())
				w.Exec("drop table standfast_commits")
				w.failOver()
				w.requireUnsettled(c.after(w, table), m, c.want)
			})
		})
	}
}

func TestErrorsOfASettling(t *testing.T) {
	for _, step := range []string{dbmodel.Tombstone, dbmodel.ReadMarker, dbmodel.ReadHeader, dbmodel.Probe} {
		onDialects(t, func(t *testing.T, w *world) {
			table := w.newTable()
			m := w.lose(table, dbmodel.LoseRequest())
			timeouts := []dbmodel.Fault{dbmodel.Fail("55P03"), dbmodel.Fail("57014")}
			if w.mySQL != nil {
				timeouts = append(timeouts, mysqlError(errStatementTimeout), mysqlError(errExecutionTime))
			}
			for i, fault := range append(timeouts, dbmodel.Fail("XX000"), dbmodel.LoseReply()) {
				link := w.link()
				w.On(step, fault)
				_, err := table.Settle(t.Context(), link.Conn, m)
				require.Error(t, err, step)
				if i < len(timeouts) {
					assert.ErrorIs(t, err, ErrNotYet, step)
				} else {
					assert.NotErrorIs(t, err, ErrNotYet, step)
					assert.NotErrorIs(t, err, errOtherDatabase, step)
				}
			}
			w.requireSettles(table, m, false)
		})
	}
}

func TestSettlingOnAServerWhereTheTableCannotBeOpened(t *testing.T) {
	onDialects(t, func(t *testing.T, w *world) {
		table := w.newTable()
		m := w.lose(table, dbmodel.LoseReply())
		w.failOver()
		w.On(dbmodel.ReadHeader, dbmodel.Fail("42501"))
		_, err := w.settle(table, m)
		assert.ErrorContains(t, err, "cannot use the table")
	})
}

func TestSettlingWaitsForAWriter(t *testing.T) {
	onDialects(t, func(_ *testing.T, w *world) {
		table := w.newTable()
		m := w.lose(table, dbmodel.LoseReply())
		w.failOver()
		w.SetReadOnly(true)
		w.requireUnsettled(table, m, ErrNotYet)
	})
}

func TestCopyGetsNoTombstone(t *testing.T) {
	on(t, dsn.Postgres, func(t *testing.T, w *world) {
		table := w.newTable()
		stored, lost := w.lose(table, dbmodel.LoseReply()), w.lose(table, dbmodel.LoseRequest())
		w.failOver()
		w.BecomeCopy()
		w.requireUnsettled(table, stored, errOtherDatabase)
		w.requireUnsettled(table, lost, errOtherDatabase)
		assert.Zero(t, w.Ran(dbmodel.Tombstone))
	})
}

func TestWriterThatStillReplicatesAnswersOnlyYes(t *testing.T) {
	on(t, dsn.MySQL, func(t *testing.T, w *world) {
		table := w.newTable()
		stored, lost := w.lose(table, dbmodel.LoseReply()), w.lose(table, dbmodel.LoseRequest())
		w.mySQL.replicates = true
		w.requireSettles(table, w.lose(table, dbmodel.LoseRequest()), false)
		assert.Zero(t, w.mySQL.sourceQueries, "the server that has run the transaction knows of it")
		w.failOver()
		w.requireSettles(table, stored, true)
		w.requireUnsettled(table, lost, errOtherDatabase)
		assert.Zero(t, w.left(lost.Digits()))
	})
}

func TestReloadThatReplacesEveryHost(t *testing.T) {
	onDialects(t, func(_ *testing.T, w *world) {
		m := w.lose(w.newTable(), dbmodel.LoseReply())
		w.restart()
		reloaded := w.newTable()
		reloaded.hosts = []dsn.Addr{{Host: "elsewhere"}}
		w.requireUnsettled(reloaded, m, errOtherDatabase) // it may be a backup, whose marker no standby has
		w.failOver()
		w.requireSettles(reloaded, m, true)
	})
}

func TestTableInAnotherSchemaIsNotAsked(t *testing.T) {
	onDialects(t, func(t *testing.T, w *world) {
		table := w.newTable()
		m := w.lose(table, dbmodel.LoseRequest())
		m.header = &header{place: place{table: "other.standfast_commits"}, tableID: m.header.tableID}
		w.requireUnsettled(table, m, errOtherDatabase)
		assert.Zero(t, w.Ran(dbmodel.Tombstone))
	})
}

func TestPoolerThatMovesDuringASettling(t *testing.T) {
	on(t, dsn.Postgres, func(t *testing.T, w *world) {
		table := w.newTable()
		m, link := w.lose(table, dbmodel.LoseRequest()), w.link()
		w.On(dbmodel.Probe, dbmodel.Fault{}.Then(w.BecomeCopy))
		_, err := table.Settle(t.Context(), link.Conn, m)
		assert.ErrorIs(t, err, ErrNotYet)
		assert.Zero(t, w.rows())
	})
}

func TestAnswerIsAsDurableAsTheTransactionAskedFor(t *testing.T) {
	on(t, dsn.Postgres, func(t *testing.T, w *world) {
		tx := w.begin(w.newTable(), sqltext.Writes|sqltext.Configures, addItem)
		require.NoError(t, tx.commit())
		w.requireSettles(tx.table, &tx.marker, true)
		assert.Equal(t, 1, w.Ran("set local synchronous_commit = 'remote_apply'"))
	})
}
