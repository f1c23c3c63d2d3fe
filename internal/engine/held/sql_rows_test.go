package held_test

import (
	"database/sql/driver"
	"io"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/engine/held"
	"github.com/standfast-db/standfast/internal/testing/enginetest"
)

func TestNoLimitLeavesTheDriversRowsAsTheyAre(t *testing.T) {
	source := &enginetest.Rows{Sets: [][]driver.Value{{1}}}
	rows, open, err := held.ReadSQL(source, nil, 0, nil)
	require.NoError(t, err)
	assert.True(t, open)
	assert.Same(t, source, rows)
}

func TestRowsThatAreAllHeldAskTheDriverNothing(t *testing.T) {
	rows, open, err := held.ReadSQL(&enginetest.Rows{Sets: [][]driver.Value{{1}, {2}}}, nil, 1000, nil)
	require.NoError(t, err)
	assert.False(t, open)
	assert.Equal(t, []string{"n"}, rows.Columns())
	assert.True(t, held.ColumnOf(rows, 0).Nullable)
	row := make([]driver.Value, 1)
	require.NoError(t, rows.Next(row))
	assert.Equal(t, []driver.Value{1}, row)
	assert.Equal(t, io.EOF, rows.Next(row))
	assert.False(t, rows.(driver.RowsNextResultSet).HasNextResultSet())
	assert.Equal(t, io.EOF, rows.(driver.RowsNextResultSet).NextResultSet())
	assert.NoError(t, rows.Close())
}

func TestFurtherResultSetsAreThoseOfTheDriver(t *testing.T) {
	for _, c := range []struct {
		source driver.Rows
		next   error
	}{
		{&enginetest.Rows{Sets: [][]driver.Value{{}, {2}}}, nil},
		{&enginetest.Rows{Sets: [][]driver.Value{{1}}}, io.EOF},
		{struct{ driver.Rows }{&enginetest.Rows{Sets: [][]driver.Value{{1}}}}, io.EOF},
	} {
		rows, open, err := held.ReadSQL(c.source, nil, held.FirstRow, nil)
		require.NoError(t, err)
		assert.True(t, open)
		assert.Equal(t, c.next == nil, rows.(driver.RowsNextResultSet).HasNextResultSet())
		assert.Equal(t, c.next, rows.(driver.RowsNextResultSet).NextResultSet())
	}
}
