//go:build go1.27

package servers

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

func TestPgxScansColumnsItself(t *testing.T) {
	t.Parallel()
	postgres := h.Suite{Engine: dsn.Postgres}
	ctx, c := h.Context(t), postgres.Start(t, testdb.Options{})
	door := h.Proxy(t, c.Nodes[0])
	db := postgres.Open(t, h.Config(alias.Pool{URL: c.URLFor(door.Addr)})).DB("Slow")

	t.Run("into a slice, after a failed scan", func(t *testing.T) {
		rows, err := db.QueryContext(ctx, "select array['a', 'b']")
		require.NoError(t, err)
		defer rows.Close()
		require.True(t, rows.Next())
		require.Error(t, rows.Scan(new(int)))
		var letters []string
		require.NoError(t, rows.Scan(&letters))
		assert.Equal(t, []string{"a", "b"}, letters)
		types, err := rows.ColumnTypes()
		require.NoError(t, err)
		assert.Equal(t, "_TEXT", types[0].DatabaseTypeName())
		assert.False(t, rows.Next())
		assert.NoError(t, rows.Err())
	})

	t.Run("from a result that is held", func(t *testing.T) {
		cfg := h.Config(alias.Pool{URL: c.URL()})
		cfg.Aliases["Once"] = alias.Alias{Pool: "main", ExactlyOnce: true}
		var ids, none []int64
		var object struct{ A int }
		var id string
		require.NoError(t, postgres.Open(t, cfg).DB("Once").QueryRowContext(ctx,
			`insert into items values (7) returning array[id], null::int[], '{"a": 1}'::jsonb, id`).Scan(&ids, &none, &object, &id))
		assert.Equal(t, []any{[]int64{7}, []int64(nil), 1, "7"}, []any{ids, none, object.A, id})
	})

	t.Run("the connection is lost between rows", func(t *testing.T) {
		rows, err := db.QueryContext(ctx, "select array[generate_series(1, 100000000)]")
		require.NoError(t, err)
		defer rows.Close()
		require.True(t, rows.Next())
		door.CutAll()
		for rows.Next() {
			require.NoError(t, rows.Scan(new([]int)))
		}
		assert.ErrorIs(t, rows.Err(), failover.ErrReconnected)
	})
}
