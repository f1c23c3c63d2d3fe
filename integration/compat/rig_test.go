package compat

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func TestMain(m *testing.M) { RunWithCommand(m) }

// deadURL names a loopback port on which nothing listens.
func deadURL(t *testing.T) string {
	port, err := testdb.ClaimPort()
	require.NoError(t, err)
	t.Cleanup(port.Release)
	return fmt.Sprintf("postgres://app@127.0.0.1:%d/shop", port.Number)
}

func fixture(t *testing.T, name string) string {
	text, err := os.ReadFile(filepath.Join("testdata", name))
	require.NoError(t, err)
	return string(text)
}

// outage opens a service whose every connect fails, and waits until its alias
// Orders is in fail-fast mode. That fills the keys that are left out while all
// is well.
func outage(t *testing.T) *harness.Service {
	cfg := alias.Config{
		Pools: map[string]alias.Pool{"main": {URL: "postgres://app@127.0.0.1:5432/shop"}},
		Aliases: map[string]alias.Alias{
			"Orders": {Pool: "main", Description: "Takes orders", Mode: "strict-writer", MaxConns: 2, ReservedConns: 1, FailFast: true},
		},
	}
	svc := harness.Suite{}.Open(t, cfg, pool.WithDialer(func(context.Context, string, string) (net.Conn, error) {
		return nil, &net.OpError{Op: "dial", Net: "tcp", Err: errors.New("refused by the test")}
	}))
	require.Error(t, svc.DB("Orders").PingContext(harness.Context(t)))
	harness.Eventually(t, "the host is down and the alias has tripped", func() bool {
		return len(svc.Events(pool.EventHostDown)) > 0 && len(svc.Events(pool.EventTripped)) > 0
	})
	return svc
}

// serviceInOutage is outage with an audit trail.
func serviceInOutage(t *testing.T) (*pool.Registry, *audit.Trail) {
	reg := outage(t).Registry
	return reg, openTrail(t, reg, t.TempDir())
}

func openTrail(t *testing.T, reg *pool.Registry, dir string) *audit.Trail {
	trail, err := audit.Open(reg, alias.Audit{Alias: "Orders", FailedDir: dir})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, trail.Close(context.Background())) })
	return trail
}
