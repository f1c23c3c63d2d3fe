package sqlview_test

import (
	"database/sql/driver"
	"io"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/testing/enginetest"
	"github.com/standfast-db/standfast/internal/view/sqlview"
)

func queryOf(t *testing.T, source driver.Rows) driver.RowsNextResultSet {
	server := &enginetest.Driver{OnRun: func(c *enginetest.Conn, _ engine.Op) (engine.Result, error) {
		c.Send()
		return engine.Result{Open: true, Rows: source}, nil
	}}
	conn, err := sqlview.Connect(t.Context(), newFakeAlias(t, server), nil)
	require.NoError(t, err)
	rows, err := conn.(driver.QueryerContext).QueryContext(t.Context(), "select 1; select 2", nil)
	require.NoError(t, err)
	return rows.(driver.RowsNextResultSet)
}

func TestEachResultSetCanBeRead(t *testing.T) {
	rows, row := queryOf(t, &enginetest.Rows{Sets: [][]driver.Value{{1}, {2}}}), make([]driver.Value, 1)
	for i, next := range []error{nil, io.EOF} {
		require.NoError(t, rows.Next(row))
		assert.Equal(t, i+1, row[0])
		require.Equal(t, io.EOF, rows.Next(row))
		assert.Equal(t, next == nil, rows.HasNextResultSet())
		assert.Equal(t, next, rows.NextResultSet())
	}
	assert.NoError(t, rows.Close())

	withoutSets := struct{ driver.Rows }{&enginetest.Rows{}}
	assert.Equal(t, io.EOF, queryOf(t, withoutSets).NextResultSet())
}

func TestErrorEndsAllResultSets(t *testing.T) {
	failure := enginetest.ServerError(engine.SQL)
	source := &enginetest.Rows{Sets: [][]driver.Value{{}, {2}}, Err: failure}
	rows, row := queryOf(t, source), make([]driver.Value, 1)
	require.Equal(t, failure, rows.Next(row))
	assert.Equal(t, failure, rows.Next(row))
	assert.False(t, rows.HasNextResultSet())
	assert.Equal(t, failure, rows.NextResultSet())
	assert.False(t, source.ReadAfterClose, "their connection may have gone to another caller")
	assert.NoError(t, rows.Close(), "the caller has had the error")
}
