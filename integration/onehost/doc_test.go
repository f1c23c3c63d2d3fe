// Package onehost tests the pool and fail-fast against a single server.
package onehost

import (
	"testing"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/standfast-db/standfast/integration/harness"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// pin takes n connections, until the end of the test or until they are released.
func pin(t *testing.T, v harness.View, n int) []harness.Pinned {
	t.Helper()
	conns := make([]harness.Pinned, n)
	for i := range conns {
		var err error
		conns[i], err = v.Pin(harness.Context(t))
		require.NoError(t, err)
		t.Cleanup(conns[i].Release)
	}
	return conns
}

func release(conns []harness.Pinned) {
	for _, c := range conns {
		c.Release()
	}
}
