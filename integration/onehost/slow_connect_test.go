package onehost

import (
	"context"
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func TestAHostThatOnlyTheMonitorReachesInTimeGivesErrFailed(t *testing.T) {
	h.Engines(t, func(t *testing.T, s h.Suite) {
		const timeout = 50 * time.Millisecond
		slow := pool.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
			select {
			case <-time.After(4 * timeout):
			case <-ctx.Done():
			}
			return new(net.Dialer).DialContext(ctx, network, address)
		})
		svc := s.Open(t, h.Config(alias.Pool{
			URL: s.Start(t, testdb.Options{}).URL(), ConnectTimeout: timeout,
			Monitoring: alias.Monitoring{ConnectTimeout: h.Patience},
			// Time for the monitor to connect between two failures.
			Failover: failover.Config{ReconnectInterval: 2 * time.Second},
		}), slow)

		err := svc.DB("Slow").PingContext(h.Context(t))
		assert.ErrorIs(t, err, failover.ErrFailed)
		assert.ErrorContains(t, err, "no answer within 50ms")
		assert.Equal(t, "08001", h.SQLState(err))
		assert.True(t, pool.SafeToRetry(err))
	})
}
