package pool_test

import (
	"fmt"
	"log/slog"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/dbmodel/modelpool"
	"github.com/standfast-db/standfast/internal/testing/simnet"
	"github.com/standfast-db/standfast/pool"
)

func TestReplayKeepsAKeyUnlessItWouldBeHandedOutAgain(t *testing.T) {
	const add = "insert into orders (n) values (0) returning id"
	modelpool.Views(t, modelpool.Replay, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
		r.Exec("create table orders (id serial primary key, n bigint)")
		for _, loss := range []string{"request", "failover"} {
			burnt, rollback := begin(t, v.Conn)
			exec(t, burnt.Caller, add) // a key of which the standby never hears
			rollback()
			tx, rollback := begin(t, v.Conn)
			defer rollback()
			seen, err := tx.IDs(t.Context(), add)
			require.NoError(t, err)
			if loss == "failover" {
				refused(t, r, tx, losses[loss](r), "will hand out that key again", pool.ReplayRefusals{Key: 1})
				continue
			}
			r.On("commit", losses[loss](r))
			require.NoError(t, tx.Commit())
			stored, err := v.IDs(t.Context(), "select id from orders")
			require.NoError(t, err)
			assert.Equal(t, seen, stored)
		}
	})
}

func TestNewInsertsLetReplaysHaveTheirKeysOnMySQL(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const callers, add = 4, "insert into orders (n) values (?)"
		network := simnet.New(func() time.Duration { return time.Millisecond })
		c := dbmodel.Start(t, dbmodel.Options{Flavour: dbmodel.MariaDB, Network: network, Nodes: 1})
		node := c.Nodes[0]
		node.Exec("create table orders (id serial primary key, n bigint)")
		cfg, err := alias.FromURL(c.URL(node.Addr.String()) + "&transaction_replay=true")
		require.NoError(t, err)
		reg, err := pool.Open(cfg, pool.WithDialer(network.Dial), pool.WithLogger(slog.New(slog.DiscardHandler)))
		require.NoError(t, err)
		defer func() { assert.NoError(t, reg.Close(t.Context())) }()
		db, err := reg.Get("default")
		require.NoError(t, err)

		var work []func() error
		for n := 1; n <= callers; n++ {
			tx, err := db.BeginTx(t.Context(), nil)
			require.NoError(t, err)
			_, err = tx.ExecContext(t.Context(), add, n)
			require.NoError(t, err)
			work = append(work, tx.Commit, func() error { _, err := db.ExecContext(t.Context(), add, 0); return err })
		}
		node.Kill()
		time.Sleep(10 * time.Millisecond)
		var wg sync.WaitGroup
		for _, call := range work {
			wg.Go(func() { assert.NoError(t, call()) })
		}
		time.Sleep(time.Second)
		node.Start(0)
		wg.Wait()

		keys, numbers := node.Values("orders", "id"), node.Values("orders", "n")
		require.Len(t, keys, 2*callers)
		for i, n := range numbers {
			assert.Contains(t, []string{"0", keys[i]}, n, fmt.Sprint(keys, numbers))
		}
	})
}
