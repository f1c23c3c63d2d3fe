package servers

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/audit"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// Under each of these the plain driver acknowledges writes that are never committed, or loses
// its connection with each commit.
func TestWritesStandWhateverTheServersDefaults(t *testing.T) {
	t.Parallel()
	c := mariadb.Start(t, testdb.Options{})
	node := c.Nodes[0]
	ddl, err := audit.Schema("mysql", "audit_log")
	require.NoError(t, err)
	admin(t, node, ddl)

	for _, setting := range []string{
		"autocommit = 0", "init_connect = 'set autocommit = 0'", "init_connect = 'start transaction'", "completion_type = 'CHAIN'", "completion_type = 'RELEASE'",
		"completion_type = 'CHAIN', global sql_select_limit = 1", // which could hide the first from the pool
	} {
		t.Run(setting, func(t *testing.T) {
			admin(t, node, "set global autocommit = 1, global init_connect = '', global completion_type = 0, global sql_select_limit = default",
				"truncate items", "truncate audit_log", "set global "+setting)
			ctx := h.Context(t)
			svc := mariadb.Open(t, h.Config(alias.Pool{URL: c.URL(), MaxConns: 1}))
			v := svc.View("Slow")
			require.NoError(t, v.Insert(ctx, 1))
			assert.Equal(t, 1, h.Count(t, node))

			pinned, err := v.Pin(ctx)
			require.NoError(t, err)
			defer pinned.Release()
			tx, err := pinned.Begin(ctx)
			require.NoError(t, err)
			require.NoError(t, tx.Insert(ctx, 2))
			require.NoError(t, tx.Commit())
			require.NoError(t, pinned.Insert(ctx, 3))
			pinned.Release()
			assert.Equal(t, 3, h.Count(t, node))

			require.NoError(t, svc.Audit("Slow").Log(ctx, audit.Entry{Action: "login"}))
			var entries int
			require.NoError(t, node.Admin().QueryRowContext(ctx, "select count(*) from audit_log").Scan(&entries))
			assert.Equal(t, 1, entries)
			assert.EqualValues(t, 1, svc.Host(node.Addr).Dials, "one connection has served all")
		})
	}
}
