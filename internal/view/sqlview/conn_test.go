package sqlview_test

import (
	"database/sql/driver"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/testing/enginetest"
	"github.com/standfast-db/standfast/internal/view/sqlview"
)

func TestConnHoldsOnePhysicalConnectionWhileItIsOut(t *testing.T) {
	alias := newFakeAlias(t, new(enginetest.Driver))
	opened, err := sqlview.Connect(t.Context(), alias, nil)
	require.NoError(t, err)
	conn, closes := opened.(*sqlview.Conn), 0
	conn.OnClose = func() { closes++ }
	for range 2 {
		require.NoError(t, conn.ResetSession(t.Context()))
		assert.Equal(t, 1, alias.held)
		require.True(t, conn.IsValid())
		assert.Zero(t, alias.held)
	}

	alias.tripped = true
	assert.Equal(t, driver.ErrBadConn, conn.ResetSession(t.Context()), "database/sql then connects, and reports that error")
	assert.Zero(t, alias.held)
	require.NoError(t, conn.Close())
	assert.Equal(t, 1, closes)
}
