//go:build clusters

package clusters

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func TestPatroni(t *testing.T) {
	t.Parallel()
	p := startPatroni(t)
	leader, heir, spare := p.awaitWhole(t)
	l := startLoad(t, dsn.Postgres, alias.Pool{URL: url(dsn.Postgres, p.addrs()...)})
	require.Equal(t, leader.addr.String(), l.writer())

	// Patroni may promote only the synchronous replica.
	var promotions int64
	awaitHeir := func(t *testing.T) {
		promotions++
		heir.awaitLead(t)
		l.awaitHost(t, heir.addr, pool.HostWriter)
	}
	settle := func(t *testing.T) {
		leader, heir, spare = p.awaitWhole(t)
		assert.Equal(t, leader.addr.String(), l.writer(), "the pool is not on Patroni's leader")
		l.awaitHost(t, heir.addr, pool.HostReader)
		l.awaitHost(t, spare.addr, pool.HostReader)
	}

	l.step("the loss of a replica raises no alarm", func(t *testing.T) {
		// The loss of the synchronous one holds up all commits for a while.
		for _, replica := range []**member{&spare, &heir} {
			l.quietly(t, func() {
				m := *replica
				l.strike(t, m.Kill)
				l.awaitHost(t, m.addr, pool.HostDown)
				l.progress(t)
				m.start(t)
				leader, heir, spare = p.awaitWhole(t)
			})
		}
	})
	l.step("a switchover", func(t *testing.T) {
		l.strike(t, func() {
			_, err := request(harness.Context(t), http.MethodPost, leader.api, "/switchover",
				fmt.Sprintf(`{"leader": %q, "candidate": %q}`, leader.name, heir.name))
			require.NoError(t, err)
		})
		awaitHeir(t)
		settle(t)
	})
	l.step("the leader is killed", func(t *testing.T) {
		l.strike(t, leader.Kill)
		awaitHeir(t)
	})
	l.step("the killed leader returns", func(t *testing.T) {
		l.quietly(t, func() {
			leader.start(t)
			settle(t)
		})
	})
	l.step("the leader is frozen", func(t *testing.T) {
		l.strike(t, func() { require.NoError(t, leader.Freeze()) })
		awaitHeir(t)
	})
	l.step("the frozen leader wakes as a second primary", func(t *testing.T) {
		// Its Patroni stays frozen, so nothing but the pool fences it.
		leader.thawPostgres(t)
		l.awaitHost(t, leader.addr, pool.HostBarred)
		l.progress(t)
		assert.Equal(t, heir.addr.String(), l.writer())
		leader.Kill()
		leader.start(t)
		settle(t)
		assert.Empty(t, l.seen(pool.EventTripped, pool.EventWriterChanged, pool.EventWriterRevived))
	})

	assert.Equal(t, promotions, l.Registry().Stats().Pools[0].Failovers)
	l.check(leader.admin(t, testdb.Database))
}
