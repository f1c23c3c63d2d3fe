package sqlview_test

import (
	"database/sql/driver"
	"io"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/testing/dbmodel/modelpool"
)

// database/sql leaves closed rows alone, but a wrapper of the driver may not.
func TestClosedRowsDoNotReachTheNextOnTheirConnection(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		r.Exec("insert into items values (1)")
		conn, err := r.DB(modelpool.Plain).Connector().Connect(t.Context())
		require.NoError(t, err)
		defer conn.Close()
		query := func() driver.Rows {
			rows, err := conn.(driver.QueryerContext).QueryContext(t.Context(), "select id from items", nil)
			require.NoError(t, err)
			return rows
		}
		first, row := query(), make([]driver.Value, 1)
		require.NoError(t, first.Close())
		second := query()
		assert.NoError(t, first.Close())
		assert.Equal(t, io.EOF, first.Next(row))
		assert.NoError(t, second.Next(row))
		assert.EqualValues(t, 1, row[0])
		assert.NoError(t, second.Close())
	})
}
