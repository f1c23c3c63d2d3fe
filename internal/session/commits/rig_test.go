package commits

import (
	"context"
	"fmt"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	pg "github.com/standfast-db/standfast/internal/engine/postgres"
	"github.com/standfast-db/standfast/internal/session/sqltext"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
)

const year = 365 * 24 * time.Hour

// world is a cluster as one dialect sees it.
type world struct {
	*dbmodel.Pair
	t      *testing.T
	source dsn.Source
	driver engine.Driver
	writer dsn.Addr
	// mySQL is nil on PostgreSQL.
	mySQL    *mysqlDriver
	warnings []string
}

func onDialects(t *testing.T, test func(*testing.T, *world)) {
	t.Run("postgres", func(t *testing.T) { on(t, dsn.Postgres, test) })
	t.Run("mysql", func(t *testing.T) { on(t, dsn.MySQL, test) })
}

func on(t *testing.T, e dsn.Engine, test func(*testing.T, *world)) {
	synctest.Test(t, func(t *testing.T) {
		source, err := dsn.Parse(dbmodel.PairURL)
		require.NoError(t, err)
		w := &world{Pair: dbmodel.NewPair(t), t: t, source: source, writer: source.Hosts[0]}
		w.driver, err = pg.New(engine.Settings{Source: &source, Dial: w.Dial}, nil)
		require.NoError(t, err)
		if w.source.Engine = e; e == dsn.MySQL {
			w.mySQL = &mysqlDriver{postgres: w.driver}
			w.driver = w.mySQL
		}
		test(t, w)
	})
}

func (w *world) failOver() {
	w.FailOver()
	w.writer = w.source.Hosts[1]
}

func (w *world) restart() {
	w.Down()
	w.Up()
}

// connect opens a connection to the writer.
func (w *world) connect() (*engine.Link, engine.Report) {
	link, report, err := engine.NewEndpoint(w.writer).Dial(w.t.Context(), engine.DialOptions{Driver: w.driver, Timeout: time.Second})
	require.NoError(w.t, err)
	w.t.Cleanup(func() { link.Drop(net.ErrClosed) })
	return &link, report
}

func (w *world) link() *engine.Link {
	link, _ := w.connect()
	return link
}

// newTable returns the table as a new process has it.
func (w *world) newTable() *Table {
	table, err := New(&w.source, "", func(text string, _ error) { w.warnings = append(w.warnings, text) })
	require.NoError(w.t, err)
	return table
}

func (w *world) openTable() *Table {
	table := w.newTable()
	require.NoError(w.t, table.Open(w.t.Context(), w.link()))
	return table
}

// openTx is a caller's transaction.
type openTx struct {
	Tx
	w      *world
	table  *Table
	link   *engine.Link
	marker Marker
}

func (w *world) begin(table *Table, work sqltext.Work, statements ...string) *openTx {
	link, report := w.connect()
	require.NoError(w.t, table.Open(w.t.Context(), link))
	for _, statement := range append([]string{"begin"}, statements...) {
		_, err := link.Text(w.t.Context(), statement)
		require.NoError(w.t, err)
	}
	return &openTx{Tx: Tx{Work: work, CanJoinCommit: true, Server: report}, w: w, table: table, link: link}
}

const addItem = "insert into items values (1)"

// write returns a transaction that has added an item, and has yet to be marked.
func (w *world) write(table *Table) *openTx { return w.begin(table, sqltext.Writes, addItem) }

func (tx *openTx) mark() (err error) {
	tx.marker, err = tx.table.Mark(tx.w.t.Context(), tx.link, tx.Tx)
	return err
}

// commit marks and commits, as a session does.
func (tx *openTx) commit() error {
	if err := tx.mark(); err != nil {
		return err
	}
	if tx.marker.JoinsCommit() {
		return tx.marker.Commit(tx.w.t.Context(), tx.link)
	}
	_, err := tx.link.Text(tx.w.t.Context(), "commit")
	return err
}

// lose returns the marker of a write whose commit has met a fault.
func (w *world) lose(table *Table, fault dbmodel.Fault) *Marker {
	tx := w.write(table)
	w.On("commit", fault)
	require.Error(w.t, tx.commit())
	require.Equal(w.t, Marked, tx.marker.Cover)
	return &tx.marker
}

func (w *world) settle(table *Table, m *Marker) (committed bool, err error) {
	return table.Settle(w.t.Context(), w.link().Conn, m)
}

func (w *world) requireSettles(table *Table, m *Marker, want bool) {
	w.t.Helper()
	committed, err := w.settle(table, m)
	require.NoError(w.t, err)
	require.Equal(w.t, want, committed)
}

func (w *world) requireUnsettled(table *Table, m *Marker, want error) {
	w.t.Helper()
	committed, err := w.settle(table, m)
	require.ErrorIs(w.t, err, want)
	require.False(w.t, committed)
}

// finish makes n writes whose callers are told of their commits.
func (w *world) finish(table *Table, n int) {
	tx := w.write(table)
	for i := range n {
		if i > 0 {
			_, err := tx.link.Text(w.t.Context(), "begin; "+addItem)
			require.NoError(w.t, err)
		}
		require.NoError(w.t, tx.commit())
		tx.marker.Done()
	}
}

// keepUp does all the upkeep that is due.
func (w *world) keepUp(table *Table) {
	link := w.link()
	for rounds := 0; table.NeedsUpkeep(); rounds++ {
		require.Less(w.t, rounds, 100, "the upkeep does not end")
		require.NoError(w.t, table.Upkeep(context.Background(), link))
	}
}

// use makes a write, and then the upkeep.
func (w *world) use(table *Table) {
	w.finish(table, 1)
	w.keepUp(table)
}

// plant leaves n rows of another process, whose keys are so far ahead of the test's time.
func (w *world) plant(n int, ahead time.Duration, row dbmodel.CommitRow) (keys []string) {
	for range n {
		k := newKey(time.Now().Add(ahead).UnixMilli()).String()
		w.PutCommitRow(k, row)
		keys = append(keys, k)
	}
	return keys
}

var aMarker, aTombstone = dbmodel.CommitRow{Applied: true}, dbmodel.CommitRow{}

// left counts those of keys that are in the table.
func (w *world) left(keys ...string) (n int) {
	rows := w.CommitRows()
	for _, k := range keys {
		if _, exists := rows[k]; exists {
			n++
		}
	}
	return n
}

// rows counts all but the header.
func (w *world) rows() int { return len(w.CommitRows()) - 1 }

func (w *world) header() dbmodel.CommitRow { return w.CommitRows()[dbmodel.HeaderKey] }

// mysqlError is the fault that the MySQL dialect sees as an error of that number.
func mysqlError(number int) dbmodel.Fault { return dbmodel.Fail(fmt.Sprintf("M%d", number)) }
