package visibility

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/status"
)

func TestOverloadShowsAndLeavesTheAliasReady(t *testing.T) {
	for name, tc := range map[string]struct {
		poolConns, aliasConns     int
		gauge, calmGauge, jsonKey string
		finding                   string
	}{
		"host":  {1, 0, "standfast.host.overloaded", "standfast.alias.overloaded", "pools.hosts.overloaded", "<h1>Host "},
		"alias": {2, 1, "standfast.alias.overloaded", "standfast.host.overloaded", "aliases.overloaded", "<h1>Alias Orders has "},
	} {
		t.Run(name, func(t *testing.T) {
			harness.Engines(t, func(t *testing.T, s harness.Suite) {
				c, ctx := s.Start(t, testdb.Options{}), harness.Context(t)
				svc := s.Open(t, alias.Config{
					Pools:   map[string]alias.Pool{"main": {URL: c.URL(), MaxConns: tc.poolConns, AcquireTimeout: 20 * time.Millisecond}},
					Aliases: map[string]alias.Alias{"Orders": {Pool: "main", MaxConns: tc.aliasConns}},
				})
				g, web, orders := register(t, svc, nil), site{t, status.Handler(svc.Registry, nil)}, svc.View("Orders")
				held, err := orders.Pin(ctx)
				require.NoError(t, err)
				release := sync.OnceFunc(held.Release)
				defer release()
				g.is(0, tc.gauge)

				underLoad := func(what string, holds func() bool) {
					t.Helper()
					harness.Eventually(t, what, func() bool {
						require.ErrorIs(t, orders.Ping(ctx), pool.ErrBusy)
						return holds()
					})
				}
				underLoad("the gauge shows it", func() bool { return g.value(tc.gauge) == 1 })
				underLoad("the JSON shows it", func() bool { return slices.Contains(web.leaves()[tc.jsonKey], any(true)) })
				underLoad("the page shows it", func() bool { return strings.Contains(web.body("/"), tc.finding) })
				code, _ := web.get("/ready/Orders")
				assert.Equal(t, http.StatusOK, code)
				g.is(1, "standfast.alias.ready")
				g.is(0, tc.calmGauge)

				release()
				g.await(0, tc.gauge)
				assert.NotContains(t, web.body("/"), tc.finding)
				harness.Eventually(t, "both events are listed", func() bool {
					kinds := web.leaves()["events.kind"]
					return slices.Contains(kinds, "overloaded") && slices.Contains(kinds, "overload-ended")
				})
			})
		})
	}
}

func TestAnAbandonedCallIsCounted(t *testing.T) {
	harness.Views(t, func(t *testing.T, s harness.Suite) {
		c := s.Start(t, testdb.Options{})
		svc := s.Open(t, harness.Config(alias.Pool{URL: c.URL()}))
		g, view := register(t, svc, nil), svc.View("Slow")
		ctx, giveUp := context.WithCancel(harness.Context(t))
		defer giveUp()
		call := harness.Go(t, func() error { return view.Sleep(ctx, harness.Patience.Seconds()) })
		harness.Eventually(t, "the statement runs", func() (running bool) {
			require.NoError(t, c.Nodes[0].Observer().QueryRowContext(ctx, s.Pick(
				"select count(*) > 0 from pg_stat_activity where wait_event = 'PgSleep'",
				"select count(*) > 0 from information_schema.processlist where state = 'User sleep'",
			)).Scan(&running))
			return running
		})
		g.is(0, "standfast.alias.abandoned", onAlias("Slow"))

		giveUp()
		require.ErrorIs(t, call(), context.Canceled)
		g.await(1, "standfast.alias.abandoned", onAlias("Slow"))
		g.is(0, "standfast.alias.abandoned", onAlias("Fast"))
	})
}
