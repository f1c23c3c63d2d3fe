package transactions

import (
	"fmt"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// It is not parallel, as it measures the whole process.
func TestLongStatementsLeaveLittleMemoryBehind(t *testing.T) {
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // which empties the drivers' pools of buffers
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	h.Engines(t, func(t *testing.T, s h.Suite) {
		c := s.Start(t, testdb.Options{})
		db, ctx := s.Open(t, h.Config(alias.Pool{URL: c.URL(), MaxConns: 1})).DB("Slow"), h.Context(t)
		require.NoError(t, db.PingContext(ctx))
		const texts, length = 100, 256 << 10
		before := heap()
		for i := range texts {
			stmt, err := db.PrepareContext(ctx, fmt.Sprintf("select %d + %s /* %s */", i, s.Pick("$1", "?"), strings.Repeat("x", length)))
			require.NoError(t, err)
			var sum int
			require.NoError(t, stmt.QueryRowContext(ctx, 1).Scan(&sum))
			assert.Equal(t, i+1, sum)
			require.NoError(t, stmt.Close())
		}
		assert.Less(t, heap()-before, int64(texts*length/2))
	})
}
