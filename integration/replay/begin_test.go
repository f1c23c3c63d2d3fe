package replay

import (
	"bytes"
	"context"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// trips returns how often do has had to wait for the server, on the connection that has sent a BEGIN.
func (r *rig) trips(do func()) (count int) {
	var mu sync.Mutex
	conn, asked := -1, false
	r.proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
		mu.Lock()
		defer mu.Unlock()
		if conn < 0 && c.ToServer && bytes.Contains(c.Data, []byte("begin")) {
			conn = c.Conn
		}
		if c.Conn == conn {
			if asked && !c.ToServer {
				count++
			}
			asked = c.ToServer
		}
		return testdb.Pass
	})
	do()
	r.proxy.Intercept(nil)
	mu.Lock()
	defer mu.Unlock()
	return count
}

func (r *rig) roundTrips(t *testing.T) {
	id := int64(0)
	for _, native := range []bool{false, true} {
		inView := *r
		inView.Native = native
		for _, name := range []string{"Plain", "Once", "Replay"} {
			v := inView.open(t, r.url()).View(name)
			write := func() {
				ctx, tx := begin(t, v)
				id++
				require.NoError(t, tx.Insert(ctx, id))
				require.NoError(t, tx.Commit())
			}
			write() // the first prepares its statements
			write()
			assert.Equal(t, 2, r.trips(write), "%s, in the pgx view: %v", name, native)
		}
	}
}

// Whatever comes first must run in the transaction, and so be rolled back with it.
func (r *rig) beginGoesFirst(t *testing.T) {
	for _, mode := range []string{"cache_statement", "cache_describe", "describe_exec", "exec", "simple_protocol"} {
		t.Run(mode, func(t *testing.T) {
			svc := r.open(t, r.url()+"&default_query_exec_mode="+mode)
			for _, name := range []string{"Plain", "Once", "Replay"} {
				r.rollBackEachFirstCall(t, svc.View(name).Pgx)
				r.rollBackEachFirstCall(t, svc.View(name).Pgx) // pgx has now cached the statements
			}
		})
	}
}

func (r *rig) rollBackEachFirstCall(t *testing.T, view *pool.Pgx) {
	const insert = "insert into items values (1)"
	for name, first := range map[string]func(context.Context, pgx.Tx) error{
		"several statements": func(ctx context.Context, tx pgx.Tx) error { return errOf(tx.Exec(ctx, "select 1; "+insert)) },
		"an argument": func(ctx context.Context, tx pgx.Tx) error {
			return errOf(tx.Exec(ctx, "insert into items values ($1)", 1))
		},
		"a query": func(ctx context.Context, tx pgx.Tx) error {
			return tx.QueryRow(ctx, insert+" returning id").Scan(new(int))
		},
		"COPY": func(ctx context.Context, tx pgx.Tx) error {
			return errOf(tx.CopyFrom(ctx, pgx.Identifier{"items"}, []string{"id"}, pgx.CopyFromRows([][]any{{1}})))
		},
		"a batch": func(ctx context.Context, tx pgx.Tx) error {
			var b pgx.Batch
			b.Queue(insert)
			return tx.SendBatch(ctx, &b).Close()
		},
		"a savepoint": func(ctx context.Context, tx pgx.Tx) error {
			return pgx.BeginFunc(ctx, tx, func(tx pgx.Tx) error { return errOf(tx.Exec(ctx, insert)) })
		},
		"a large object": func(ctx context.Context, tx pgx.Tx) error {
			objects := tx.LargeObjects()
			return errOf(objects.Create(ctx, 0))
		},
		"pgx's connection": func(ctx context.Context, tx pgx.Tx) error { return errOf(tx.Conn().Exec(ctx, insert)) },
		"pgconn":           func(ctx context.Context, tx pgx.Tx) error { return tx.Conn().PgConn().Exec(ctx, insert).Close() },
		"pgconn's batch": func(ctx context.Context, tx pgx.Tx) error {
			var b pgconn.Batch
			b.ExecParams(insert, nil, nil, nil, nil)
			return tx.Conn().PgConn().ExecBatch(ctx, &b).Close()
		},
	} {
		ctx := h.Context(t)
		tx, err := view.Begin(ctx)
		require.NoError(t, err)
		require.NoError(t, first(ctx, tx), name)
		require.NoError(t, tx.Rollback(ctx), name)
		assert.Zero(t, h.Count(t, r.Nodes[0]), name)
		assert.Empty(t, h.Column[int64](t, r.Nodes[0], "select oid from pg_largeobject_metadata"), name)
	}
}

func errOf[T any](_ T, err error) error { return err }

// A transaction that could not start again elsewhere must meet a dead connection in its Begin.
func (r *rig) beginAtOnce(t *testing.T) {
	v, ctx := r.open(t, r.url()).View("Plain"), h.Context(t)
	pinned, err := v.Pin(ctx)
	require.NoError(t, err)
	defer pinned.Release()
	require.NoError(t, v.Exec(ctx, "set timezone = 'Asia/Tokyo'"))
	for _, begin := range []func(context.Context) (h.Tx, error){pinned.Begin, v.Begin} {
		var tx h.Tx
		assert.Equal(t, 1, r.trips(func() { tx, err = begin(ctx) }))
		require.NoError(t, err)
		require.NoError(t, tx.Rollback())
	}
}

// As with pgx, it is Begin that reports wrong options.
func (r *rig) beginIsRefused(t *testing.T) {
	view, ctx := r.open(t, r.url()).View("Plain").Pgx, h.Context(t)
	_, err := view.BeginTx(ctx, pgx.TxOptions{IsoLevel: "no such level"})
	assert.Equal(t, "42601", h.SQLState(err))
}

func TestBeginReportsWhatAStandbyRefuses(t *testing.T) {
	t.Parallel()
	t.Run("pgx", func(t *testing.T) {
		r := start(t, h.Suite{Engine: dsn.Postgres, Native: true}, testdb.Options{Nodes: 2})
		view := r.open(t, r.URL(r.Nodes[1])).View("Plain").Pgx
		for _, opts := range []pgx.TxOptions{{IsoLevel: pgx.Serializable}, {AccessMode: pgx.ReadWrite}} {
			_, err := view.BeginTx(h.Context(t), opts)
			assert.Equal(t, "0A000", h.SQLState(err), "%v", opts)
		}
	})
}
