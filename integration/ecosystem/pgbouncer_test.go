package ecosystem

import (
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failfast"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// In transaction mode, each round trip outside a transaction may reach another
// server session. These two modes of pgx keep nothing in one.
var poolerModes = map[bool]string{false: "exec", true: "cache_describe"}

func behindPgBouncer(t *testing.T, test func(*testing.T, *testdb.Node, *h.Service)) {
	t.Parallel()
	for name, s := range map[string]h.Suite{"sql": {Engine: dsn.Postgres}, "pgx": native} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := s.Start(t, testdb.Options{})
			// By default it leaves a database that was down alone for 15 s.
			addr := h.PgBouncer(t, c.Nodes[0], "server_login_retry = 1")
			url := c.URLFor(addr) + "?default_query_exec_mode=" + poolerModes[s.Native]
			test(t, c.Nodes[0], s.Open(t, h.Config(alias.Pool{URL: url})))
		})
	}
}

func TestQueriesThroughPgBouncer(t *testing.T) {
	behindPgBouncer(t, func(t *testing.T, node *testdb.Node, svc *h.Service) {
		ctx, v := h.Context(t), svc.View("Fast")
		var callers sync.WaitGroup
		for caller := range int64(8) { // on the pooler's two sessions
			callers.Go(func() {
				for id := caller * 100; id < caller*100+60; id += 3 {
					assert.NoError(t, v.Insert(ctx, id))
					assert.NoError(t, v.InTx(ctx, func(tx h.Caller) error { return tx.Insert(ctx, id+1) }))
					got, err := v.Int(ctx, "select max(id) from items where id <= ?", id+2)
					assert.NoError(t, err)
					assert.Equal(t, id+1, got)
					if v.Pgx != nil {
						assert.NoError(t, v.Pgx.SendBatch(ctx, inserts(&pgx.Batch{}, int(id+2))).Close())
					} else if stmt, err := v.DB.PrepareContext(ctx, insertItem); assert.NoError(t, err) {
						_, err = stmt.ExecContext(ctx, id+2)
						assert.NoError(t, err)
						assert.NoError(t, stmt.Close())
					}
				}
			})
		}
		callers.Wait()
		assert.Equal(t, 8*60, h.Count(t, node))
		assert.Empty(t, svc.Events(pool.EventHostDown))
	})
}

func TestTripAndClearBehindPgBouncer(t *testing.T) {
	behindPgBouncer(t, func(t *testing.T, node *testdb.Node, svc *h.Service) {
		ctx, v := h.Context(t), svc.View("Fast")
		require.NoError(t, v.Insert(ctx, 1))

		require.NoError(t, node.Stop(ctx))
		h.Eventually(t, "the alias trips", func() bool {
			_, err := v.Int(h.Within(t, time.Second), "select 1")
			require.Error(t, err)
			return v.DB.Tripped()
		})
		probes := svc.Stats().Pools[0].Probes
		h.Eventually(t, "the pooler has been asked again", func() bool {
			require.ErrorIs(t, v.Insert(ctx, 2), failfast.ErrTripped, "though the pooler still accepts logins")
			return svc.Stats().Pools[0].Probes > probes+1
		})

		require.NoError(t, node.Start(ctx))
		h.Eventually(t, "the alias clears", func() bool { return !v.DB.Tripped() })
		require.NoError(t, v.Insert(ctx, 3))
		assert.Equal(t, 2, h.Count(t, node))
		h.Eventually(t, "the clearing is told", func() bool { return len(svc.Events(pool.EventCleared)) > 0 })
		assert.Len(t, svc.Events(pool.EventTripped), 1)
	})
}
