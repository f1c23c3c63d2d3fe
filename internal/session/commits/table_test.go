package commits

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
)

const (
	createTable = "create table"
	findTable   = "select nullif(current_user"
)

func TestTableIsOpenedOnceOnEachRunOfAServer(t *testing.T) {
	onDialects(t, func(t *testing.T, w *world) {
		table, first := w.newTable(), w.link()
		assert.False(t, table.IsOpenOn(first.Conn))
		require.NoError(t, table.Open(t.Context(), first))
		made, statements := w.header(), w.Ran("")
		assert.EqualValues(t, formatVersion, made.Format)
		require.NoError(t, table.Open(t.Context(), first))
		assert.Equal(t, statements, w.Ran(""))

		for range 2 * maxServers {
			_, err := table.open(t.Context(), first.Conn)
			require.NoError(t, err)
		}
		assert.Len(t, table.openedOn, 1)
		looks := w.Ran(findTable)
		for range maxServers {
			assert.True(t, table.IsOpenOn(first.Conn))
			w.restart()
			link := w.link()
			assert.False(t, table.IsOpenOn(link.Conn))
			require.NoError(t, table.Open(t.Context(), link))
		}
		assert.False(t, table.IsOpenOn(first.Conn), "the list of servers is bounded")
		assert.Equal(t, looks, w.Ran(findTable), "its place stays the same")

		w.openTable()
		assert.Equal(t, made, w.header())
		assert.Equal(t, 1, w.Ran(createTable))
		assert.Equal(t, 1, w.Ran(dbmodel.WriteHeader))
	})
}

func TestProcessesThatMakeTheTableAtOnce(t *testing.T) {
	onDialects(t, func(t *testing.T, w *world) {
		w.On(createTable, dbmodel.Fail("23505").Then(func() { w.Exec(postgres{}.ddl(DefaultName)) }))
		theirs := dbmodel.CommitRow{Format: 1, TableID: newKey(1).String()}
		w.On(dbmodel.WriteHeader, dbmodel.Fail("40P01").Then(func() { w.PutCommitRow(dbmodel.HeaderKey, theirs) }))
		known := w.openTable().known.Load()
		assert.Equal(t, theirs.TableID, known.tableID.String())
		assert.Nil(t, known.made)
	})
}

func TestTableThatCannotBeOpened(t *testing.T) {
	denied, lost := dbmodel.Fail("42501"), dbmodel.LoseRequest()
	for name, c := range map[string]struct {
		step   string
		faults []dbmodel.Fault
		want   string
	}{
		"no CREATE":          {createTable, []dbmodel.Fault{denied}, "could not be made"},
		"no INSERT":          {"explain insert", []dbmodel.Fault{denied}, "cannot use the table"},
		"no DELETE":          {"explain delete", []dbmodel.Fault{denied}, "cannot use the table"},
		"no catalog":         {findTable, []dbmodel.Fault{denied}, "42501"},
		"no catalog later":   {findTable, []dbmodel.Fault{{}, denied}, "42501"},
		"no header":          {dbmodel.WriteHeader, []dbmodel.Fault{denied}, "42501"},
		"no SELECT":          {dbmodel.ReadHeader, []dbmodel.Fault{denied}, "42501"},
		"a lost connection":  {createTable, []dbmodel.Fault{lost}, "conn closed"},
		"an unreadable name": {findTable, []dbmodel.Fault{lost}, "conn closed"},
	} {
		t.Run(name, func(t *testing.T) {
			onDialects(t, func(t *testing.T, w *world) {
				table, link := w.newTable(), w.link()
				w.On(c.step, c.faults...)
				err := table.Open(t.Context(), link)
				require.ErrorContains(t, err, c.want)
				assert.Equal(t, name == "no CREATE", strings.Contains(err.Error(), "CREATE TABLE IF NOT EXISTS"), "only then would the DDL help")
				assert.False(t, table.IsOpenOn(link.Conn))
				assert.NoError(t, table.Open(t.Context(), w.link()))
			})
		})
	}
}

func TestTableThatTheUserCannotSee(t *testing.T) {
	onDialects(t, func(t *testing.T, w *world) {
		w.On(createTable, dbmodel.Fault{}.Then(func() { w.Exec("drop table standfast_commits") }).Times(2)...)
		assert.ErrorContains(t, w.newTable().Open(t.Context(), w.link()), "cannot see it")
	})
}

// So it looks when a pooler moves to a standby that lacks the last commit.
func TestTableOpensThoughWhatItHasMadeIsGone(t *testing.T) {
	for _, c := range [][2]string{
		{createTable, "drop table standfast_commits"},
		{dbmodel.WriteHeader, "drop table standfast_commits"},
		{dbmodel.WriteHeader, "delete from standfast_commits"},
	} {
		onDialects(t, func(t *testing.T, w *world) {
			w.On(c[0], dbmodel.Fault{}.Then(func() { w.Exec(c[1]) }))
			assert.NoError(t, w.newTable().Open(t.Context(), w.link()))
		})
	}
}

func TestHeadersThatCannotServe(t *testing.T) {
	onDialects(t, func(t *testing.T, w *world) {
		w.openTable()
		for want, row := range map[string]dbmodel.CommitRow{
			`the format "2"`: {Format: 2, TableID: w.header().TableID},
			`"beef" is no`:   {Format: 1, TableID: "beef"},
			"is damaged":     {Format: 1, TableID: w.header().TableID + "x"},
		} {
			w.PutCommitRow(dbmodel.HeaderKey, row)
			assert.ErrorContains(t, w.newTable().Open(t.Context(), w.link()), want)
			assert.ErrorContains(t, w.newTable().Check(t.Context(), w.link().Conn), want)
		}
	})
}

func TestCheckChangesNothing(t *testing.T) {
	onDialects(t, func(t *testing.T, w *world) {
		check := func() error { return w.newTable().Check(t.Context(), w.link().Conn) }
		require.NoError(t, check())
		assert.Nil(t, w.CommitRows())
		w.On(createTable, dbmodel.Fail("42501"))
		assert.ErrorContains(t, check(), "could not be made")
		w.On(findTable, dbmodel.Fail("42501"))
		assert.ErrorContains(t, check(), "cannot use the table")

		w.openTable()
		require.NoError(t, check())
		w.Exec("truncate standfast_commits")
		require.NoError(t, check())
		assert.Empty(t, w.CommitRows())
		w.On("explain delete", dbmodel.Fail("42501"))
		assert.ErrorContains(t, check(), "cannot use the table")
	})
}

func TestTableOnMySQL(t *testing.T) {
	on(t, dsn.MySQL, func(t *testing.T, w *world) {
		w.On(createTable, mysqlError(errNoDatabase))
		assert.ErrorContains(t, w.newTable().Open(t.Context(), w.link()), "set commit_table to database.standfast_commits")
		w.openTable()
		assert.Equal(t, "DATABASE()", w.mySQL.lookedIn)

		named, err := New(&w.source, "shop.standfast_commits", nil)
		require.NoError(t, err)
		w.mySQL.myISAM = true
		assert.ErrorContains(t, named.Open(t.Context(), w.link()), "has no transactions")
		assert.Equal(t, "'shop'", w.mySQL.lookedIn)
		w.mySQL.oddCatalog = true
		assert.ErrorContains(t, named.Open(t.Context(), w.link()), "3 columns")
	})
}

func TestCallersThatOpenANewTableAtOnceKnowWhoHasMadeIt(t *testing.T) {
	onDialects(t, func(t *testing.T, w *world) {
		table, other := w.newTable(), w.link()
		w.On(dbmodel.WriteHeader, dbmodel.Fault{}.Then(func() { assert.NoError(t, table.Open(t.Context(), other)) }))
		require.NoError(t, table.Open(t.Context(), w.link()))
		assert.NotNil(t, table.known.Load().made)
	})
}

func TestNames(t *testing.T) {
	for e, want := range map[dsn.Engine]string{dsn.Postgres: `"ops"."marks" (`, dsn.MySQL: "`Ops`.`Marks` (", "mariadb": "`Ops`.`Marks` ("} {
		table, err := New(&dsn.Source{Engine: e}, "Ops.Marks", nil)
		require.NoError(t, err)
		assert.Contains(t, table.DDL(), want)
		_, err = New(&dsn.Source{Engine: e}, "a'b", nil)
		assert.Error(t, err)
	}
	_, err := New(&dsn.Source{Engine: "oracle"}, "", nil)
	assert.ErrorContains(t, err, "oracle")
}

func TestResultOfAnotherShapeIsAnError(t *testing.T) {
	for _, rows := range [][][]string{nil, {{"a"}}, {{"a", "b"}, {"c", "d"}}} {
		_, err := oneRow(2, rows, nil)
		assert.Error(t, err, rows)
	}
}
