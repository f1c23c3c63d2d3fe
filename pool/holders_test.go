package pool_test

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/dbmodel/modelpool"
	"github.com/standfast-db/standfast/pool"
)

// doing returns the state and the statement of each holder.
func doing(r *modelpool.Rig) (all []string) {
	synctest.Wait()
	for _, h := range r.Registry.Holders() {
		all = append(all, fmt.Sprintf("%s: %s", h.State, h.Statement()))
	}
	return all
}

func TestAHolderGoesThroughItsStates(t *testing.T) {
	for _, name := range []string{modelpool.Plain, modelpool.Replay} {
		modelpool.Views(t, name, func(t *testing.T, r *modelpool.Rig, v modelpool.View) {
			run(t, v.Caller, "insert into items values (1)")
			conn, release := v.Pin()
			pinnedAt := time.Now()
			assert.Equal(t, []string{"pinned: "}, doing(r), "the last holder's statement is gone")
			tx, err := conn.Begin(t.Context(), false)
			require.NoError(t, err)
			assert.Equal(t, []string{"idle in transaction: BEGIN"}, doing(r))

			r.On("insert into items", dbmodel.Delay(time.Second))
			go run(t, tx.Caller, "insert into items values (4711)")
			assert.Equal(t, []string{"running: insert into items values (?)"}, doing(r))
			holder := r.Registry.Holders()[0]
			assert.Equal(t, name, holder.Alias)
			assert.Equal(t, pinnedAt, holder.Since)
			assert.NotZero(t, holder.PID)
			assert.Empty(t, holder.Caller)
			assert.NotContains(t, fmt.Sprintf("%+v %#v", holder, holder), "(4711)")
			time.Sleep(time.Second)
			assert.Equal(t, []string{"idle in transaction: insert into items values (?)"}, doing(r))

			require.NoError(t, tx.Commit())
			assert.Equal(t, []string{"pinned: COMMIT"}, doing(r))
			release()
			assert.Empty(t, doing(r))
		})
	}
}

func TestHoldersOfOpenRowsAndOfTheDriversOwnConnection(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		conn, err := r.Pgx(modelpool.Plain).Acquire(t.Context())
		require.NoError(t, err)
		defer conn.Release()
		rows, err := conn.Query(t.Context(), "select id from items")
		require.NoError(t, err)
		assert.Equal(t, []string{"rows open: select id from items"}, doing(r))
		rows.Close()
		assert.Equal(t, []string{"pinned: select id from items"}, doing(r))

		native := conn.Conn()
		go func() {
			_, err := native.Exec(t.Context(), "select pg_sleep(1)", pgx.QueryExecModeSimpleProtocol)
			assert.NoError(t, err)
		}()
		assert.Equal(t, []string{"running: "}, doing(r))
		time.Sleep(time.Second)
		synctest.Wait()
	})
}

func TestHoldersAreListedOldestFirstAcrossARestart(t *testing.T) {
	modelpool.RunWith(t, alias.Pool{MaxConns: 3}, func(t *testing.T, r *modelpool.Rig) {
		aliases := []string{modelpool.Reads, modelpool.Plain, modelpool.Once, modelpool.Plain}
		for i, name := range aliases {
			if i == 2 {
				require.NoError(t, r.Registry.Restart(name))
			}
			conn, err := r.DB(name).Conn(t.Context())
			require.NoError(t, err)
			defer conn.Close()
			time.Sleep(time.Second)
		}
		holders := r.Registry.Holders()
		require.Len(t, holders, 4)
		for i, h := range holders {
			assert.Equal(t, aliases[i], h.Alias)
			assert.Equal(t, i < 2, h.Outdated)
			assert.Contains(t, h.Caller, "holders_test.go")
		}
		assert.Equal(t, 2, r.Stats(modelpool.Plain).InUse)
	}, pool.WithHoldWarning(time.Hour))
}
