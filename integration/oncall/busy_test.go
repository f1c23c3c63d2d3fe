package oncall

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func TestEveryConnectionIsLeaked(t *testing.T) {
	onEngines(t, testdb.Options{}, func(t *testing.T, r *rig) {
		r.open(alias.Pool{MaxConns: 3, AcquireTimeout: 50 * time.Millisecond}, pool.WithHoldWarning(time.Hour))
		ctx, reports := h.Context(t), r.DB("Reports")
		rows, err := reports.QueryContext(ctx, "select 'secret'")
		require.NoError(t, err)
		defer func() { assert.NoError(t, rows.Err()); rows.Close() }()
		tx, err := r.View("Reports").Begin(ctx)
		require.NoError(t, err)
		defer func() { assert.NoError(t, tx.Rollback()) }()
		inTx, err := tx.SessionID(ctx)
		require.NoError(t, err)
		conn, err := reports.Conn(ctx)
		require.NoError(t, err)
		defer conn.Close()
		require.ErrorIs(t, r.View("Orders").Ping(ctx), pool.ErrBusy) // and no other caller comes

		tone, _ := r.awaitLine("has had no connection to give", "Reports holds 1 (idle in transaction), Reports holds 1 (pinned), Reports holds 1 (rows open)")
		assert.Equal(t, "bad", tone)
		assert.Contains(t, r.only(pool.EventOverloaded).Message, "held by Reports (3)")
		holders := r.Holders()
		require.Len(t, holders, 3)
		assert.Equal(t, "select ?", holders[0].Statement())
		assert.EqualValues(t, inTx, holders[1].PID)
		assert.Regexp(t, `Taken at \S+TestEveryConnectionIsLeaked\S* \(\S+busy_test.go:\d+`, r.page(""))

		require.NoError(t, r.Restart("Orders"))
		require.NoError(t, r.View("Orders").Ping(ctx))
		r.awaitGreen()
		var host pool.HostStats
		h.Eventually(t, "the restart has given back its own trial connection", func() bool {
			host = r.Host(r.primary.Addr)
			return host.InUse == 3
		})
		assert.Equal(t, []int{3, 3, 3}, []int{r.Alias("Reports").InUse, reports.Stats().InUse, host.Outdated})
		assert.Contains(t, r.page(""), "3 outdated")
		assert.True(t, r.Holders()[2].Outdated)
	})
}

func TestOneAliasFillsItsHost(t *testing.T) {
	onEngines(t, testdb.Options{}, func(t *testing.T, r *rig) {
		r.open(alias.Pool{MaxConns: 4, AcquireTimeout: 200 * time.Millisecond})
		r.setAlias("Orders", alias.Alias{ReservedConns: 1})
		stop := r.clients(20, func(ctx context.Context) { _ = r.View("Reports").Sleep(ctx, 0.1) })

		inRunbook(t, "Give the alias that holds most a `max_conns`")
		h.Eventually(t, "the page names the alias", func() bool {
			_, line := r.firstLine()
			return hasTime.MatchString(line) && strings.Contains(line, "has been overloaded") && strings.Contains(line, "Reports holds 3 (running)")
		})
		message := r.only(pool.EventOverloaded).Message
		assert.Regexp(t, `held by Reports \(\d\), and a reserve keeps 1 free`, message)
		assert.Contains(t, r.page(""), "1 kept free")
		h.Eventually(t, "its callers are counted", func() bool { return r.Alias("Reports").Waiting > 10 })
		assert.Zero(t, r.Alias("Orders").Waiting)

		r.setAlias("Reports", alias.Alias{MaxConns: 2})
		h.Eventually(t, "only the alias is overloaded", func() bool { return r.Alias("Reports").Overloaded && !r.Host(r.primary.Addr).Overloaded })
		_, line := r.firstLine()
		assert.Contains(t, line, "Alias Reports has been overloaded at its own max_conns since")
		stop()
		r.awaitGreen()
	})
}
