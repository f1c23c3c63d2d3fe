package writer

import (
	"context"
	"net"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// A dying PostgreSQL stops listening before its sessions end, the monitor's too.
func TestCallerWaitsForAHostThatDiesInSteps(t *testing.T) {
	harness.Engines(t, func(t *testing.T, s harness.Suite) {
		c := s.Start(t, testdb.Options{})
		addr := c.Nodes[0].Addr
		var deaf atomic.Bool
		svc := s.Open(t, harness.Config(alias.Pool{URL: c.URL()}), pool.WithDialer(
			func(ctx context.Context, network, address string) (net.Conn, error) {
				if deaf.Load() {
					return nil, &net.OpError{Op: "dial", Net: network, Err: syscall.ECONNREFUSED}
				}
				return new(net.Dialer).DialContext(ctx, network, address)
			}))
		db := svc.View("Slow")
		ctx, hangUp := context.WithCancel(harness.Context(t))
		defer hangUp()
		sleeper := harness.Go(t, func() error { return db.Sleep(ctx, harness.Patience.Seconds()) })
		harness.Eventually(t, "the one connection is in use", func() bool { return svc.Host(addr).InUse == 1 })

		deaf.Store(true)
		patient := harness.Context(t)
		waiter := harness.Go(t, func() error { return db.Insert(patient, 1) })
		harness.Eventually(t, "connects fail", func() bool { return svc.Host(addr).DialErrors >= 2 })
		hangUp()
		require.Error(t, sleeper())
		svc.AwaitHost(addr, pool.HostDown)

		deaf.Store(false)
		require.NoError(t, waiter())
	})
}
