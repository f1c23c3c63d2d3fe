package compat

import (
	"database/sql"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/pool"
	_ "github.com/standfast-db/standfast/stdlib"
)

func TestDriverName(t *testing.T) {
	pool.SetDefault(outage(t).Registry)
	t.Cleanup(func() { pool.SetDefault(nil) })
	for _, name := range []string{deadURL(t) + "?fail_fast=true", "alias:Orders"} {
		db, err := sql.Open("standfast", name)
		require.NoError(t, err, name)
		assert.ErrorIs(t, db.PingContext(harness.Context(t)), failfast.ErrTripped, name)
		assert.NoError(t, db.Close())
	}
}
