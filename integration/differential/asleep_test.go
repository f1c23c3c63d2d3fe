package differential

import (
	"net/url"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// wakeTime is longer than the default connect_timeout.
const wakeTime = 5 * time.Second

// sleep imitates a serverless database behind p. It drops its connections, and answers
// nothing until wakeTime after the next connect.
func (r *run) sleep(p *testdb.Proxy) {
	awakeAt := sync.OnceValue(func() time.Time { return time.Now().Add(wakeTime) })
	p.CutAll()
	last := p.Accepted()
	p.Intercept(func(c testdb.Chunk) testdb.Verdict {
		if c.Conn > last {
			time.Sleep(time.Until(awakeAt()))
		}
		return testdb.Pass
	})
}

// The monitor's routine probes are too rare for a test on real servers: see package pool.
func TestIdleServiceLetsItsDatabaseSleep(t *testing.T) {
	t.Parallel()
	for name, limits := range map[string]alias.Pool{"idle_timeout": {IdleTimeout: time.Second}, "max_lifetime": {MaxLifetime: 2 * time.Second}} {
		t.Run(name, func(t *testing.T) {
			compare(t, func(t *testing.T, r *run) {
				h := r.host(r.primary())
				c, p := r.openWith(setup{hosts: []dsn.Addr{h.Addr}, pool: limits, noFailFast: true}), h.Proxies[0]
				c.sessions(2)
				harness.Eventually(t, "no connection is left", func() bool { return p.Open() == 0 })
				before := p.Accepted()
				time.Sleep(alarmTime)
				assert.Equal(t, before, p.Accepted(), "a connect would wake it")
				require.NoError(t, c.write(r.ctx()))
				c.assertNoAlarm()
			})
		})
	}
}

func TestCallWakesASleepingDatabase(t *testing.T) {
	compare(t, func(t *testing.T, r *run) {
		h := r.host(r.primary())
		r.sleep(h.Proxies[0])
		c := r.openWith(setup{hosts: []dsn.Addr{h.Addr}, noFailFast: true})
		require.NoError(t, c.write(r.ctx()), "the first call of a new process")

		r.sleep(h.Proxies[0])
		time.Sleep(pingAfter)
		require.NoError(t, c.write(r.ctx()), "after it has dropped the idle connections")
		c.assertNoAlarm()
	})
}

func TestOwnConnectTimeoutHoldsForASleepingDatabase(t *testing.T) {
	compareOnPostgres(t, func(t *testing.T, r *run) {
		h := r.host(r.primary())
		r.sleep(h.Proxies[0])
		c := r.openWith(setup{hosts: []dsn.Addr{h.Addr}, noFailFast: true, pgOptions: url.Values{"connect_timeout": {"1"}, "sslmode": {"disable"}}})
		require.Error(t, c.write(r.ctx()))
	})
}
