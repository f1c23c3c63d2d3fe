package sqlview_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/dbmodel/modelpool"
)

func TestConnectorHidesALossAndHoldsNoConnection(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		db := sql.OpenDB(r.DB(modelpool.Once).Connector())
		defer db.Close()
		for id := range 2 {
			r.On("commit", dbmodel.LoseReply())
			_, err := db.ExecContext(t.Context(), modelpool.Insert, id)
			require.NoError(t, err)
			assert.Zero(t, r.InUse())
		}
		assert.Equal(t, []int64{0, 1}, r.Items())
	})
}

// wrapper is a tracing library's, which does not forward IsValid.
type wrapper struct{ driver.Connector }

type forwarded interface {
	driver.Conn
	driver.ConnBeginTx
	driver.ExecerContext
	driver.QueryerContext
	driver.SessionResetter
}

func (w wrapper) Connect(ctx context.Context) (driver.Conn, error) {
	conn, err := w.Connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	return struct{ forwarded }{conn.(forwarded)}, nil
}

func TestWrapperThatHidesTheReturnOfAConnection(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		ctx, db := t.Context(), sql.OpenDB(wrapper{r.DB(modelpool.Once).Connector()})
		t.Cleanup(func() { assert.NoError(t, db.Close()) }) // after the registry's Close, which must not wait for it
		inUseLater := func() int {
			time.Sleep(time.Second)
			return r.InUse()
		}
		for id := range 2 {
			r.On("commit", dbmodel.LoseRequest())
			_, err := db.ExecContext(ctx, modelpool.Insert, id)
			require.NoError(t, err, "each use of the connection is guarded")
			assert.Zero(t, inUseLater())
		}

		rows, err := db.QueryContext(ctx, "select id from items")
		require.NoError(t, err)
		assert.Equal(t, 1, inUseLater(), "open rows keep their slot")
		require.NoError(t, rows.Close())
		assert.Zero(t, inUseLater())

		tx, err := db.BeginTx(ctx, nil)
		require.NoError(t, err)
		_, err = tx.ExecContext(ctx, modelpool.Insert, 2)
		require.NoError(t, err)
		assert.Equal(t, 1, inUseLater(), "so does a transaction")
		require.NoError(t, tx.Commit())
		assert.Equal(t, []int64{0, 1, 2}, r.Items())
	})
}

func TestClosingAWrappedConnectionKeepsItsPhysicalOneUnlessThatHasState(t *testing.T) {
	for statement, dials := range map[string]int{"select id from items": 1, "set search_path = a": 2} {
		modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
			db := sql.OpenDB(wrapper{r.DB(modelpool.Plain).Connector()})
			defer db.Close()
			db.SetMaxIdleConns(0)
			_, err := db.ExecContext(t.Context(), statement)
			require.NoError(t, err)
			require.NoError(t, r.DB(modelpool.Plain).PingContext(t.Context()))
			assert.EqualValues(t, dials, r.Registry.Stats().Pools[0].Hosts[0].Dials, statement)
		})
	}
}

func TestWrappedConnectionKeepsItsSlotInATransactionThatAStatementBegan(t *testing.T) {
	modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
		db := sql.OpenDB(wrapper{r.DB(modelpool.Plain).Connector()})
		defer db.Close()
		conn, err := db.Conn(t.Context())
		require.NoError(t, err)
		defer conn.Close()
		r.On(insert, dbmodel.LoseReply())
		_, err = conn.ExecContext(t.Context(), modelpool.Insert, 1)
		require.ErrorIs(t, err, failover.ErrReconnected)
		_, err = conn.ExecContext(t.Context(), "begin")
		require.NoError(t, err)
		time.Sleep(time.Second)
		assert.Equal(t, 1, r.InUse())
	})
}

// forwarder is a wrapper that hides nothing.
type forwarder struct{ driver.Connector }

//go:noinline
func (f forwarder) Connect(ctx context.Context) (driver.Conn, error) { return f.Connector.Connect(ctx) }

func TestPinnedConnectionKeepsItsSlotWhereItsReturnIsSeen(t *testing.T) {
	for _, wrapped := range []bool{false, true} {
		modelpool.Run(t, func(t *testing.T, r *modelpool.Rig) {
			connector := r.DB(modelpool.Plain).Connector()
			if wrapped {
				connector = forwarder{connector}
			}
			db := sql.OpenDB(connector)
			defer db.Close()
			if wrapped { // the first return shows that the wrapper forwards it
				require.NoError(t, db.PingContext(t.Context()))
			}
			conn, err := db.Conn(t.Context())
			require.NoError(t, err)
			defer conn.Close()
			require.NoError(t, conn.PingContext(t.Context()))
			time.Sleep(time.Second)
			assert.Equal(t, 1, r.InUse())
		})
	}
}
