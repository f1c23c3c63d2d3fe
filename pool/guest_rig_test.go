package pool_test

import (
	"context"
	"database/sql"
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/machine"
	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/simnet"
	"github.com/standfast-db/standfast/pool"
)

// guest is a model of a primary and a standby, for tests of the pool's own traffic.
type guest struct {
	*dbmodel.Cluster
	*pool.Registry
	*simnet.Network
	t *testing.T
	// statements counts all that the servers have run.
	statements atomic.Int64
}

func withGuest(t *testing.T, test func(*testing.T, *guest)) {
	synctest.Test(t, func(t *testing.T) {
		g := &guest{t: t, Network: simnet.New(func() time.Duration { return time.Millisecond })}
		g.Cluster = dbmodel.Start(t, dbmodel.Options{
			Flavour: dbmodel.Postgres, Network: g.Network, Nodes: 2,
			Trace: func(*dbmodel.Node, uint32, fmt.Stringer) { g.statements.Add(1) },
		})
		g.Nodes[0].Exec("create table items (id bigint primary key)")
		defer func() { assert.NoError(t, g.Close(g.within(time.Minute))) }()
		test(t, g)
	})
}

// Float64 makes g, with its Network, the machine that the registry runs on.
func (*guest) Float64() float64 { return 0.5 }

// open opens a pool with one alias. options are those of a URL, as "&key=value".
func (g *guest) open(host, options string, more ...pool.Option) *pool.DB {
	cfg, err := alias.FromURL(fmt.Sprintf("postgres://app@%s/shop?sslmode=disable&default_query_exec_mode=exec%s", host, options))
	require.NoError(g.t, err)
	g.Registry, err = pool.Open(cfg, append(more, machine.Option[pool.Option](g), pool.WithLogger(slog.New(slog.DiscardHandler)))...)
	require.NoError(g.t, err)
	db, err := g.Get("default")
	require.NoError(g.t, err)
	return db
}

func (g *guest) primary() string { return g.Nodes[0].Addr.String() }

func (g *guest) within(d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(g.t.Context(), d)
	g.t.Cleanup(cancel)
	return ctx
}

func (g *guest) ctx() context.Context { return g.within(2 * time.Minute) }

// traffic returns how many statements and logins the servers see in the time to come.
func (g *guest) traffic(d time.Duration) int {
	count := func() int { return int(g.statements.Load()) + g.Nodes[0].Logins() + g.Nodes[1].Logins() }
	before := count()
	time.Sleep(d)
	return count() - before
}

func (g *guest) events(kind pool.EventKind) []pool.Event {
	synctest.Wait()
	return slices.DeleteFunc(g.RecentEvents(), func(e pool.Event) bool { return e.Kind != kind })
}

func (g *guest) sockets() int {
	synctest.Wait()
	return g.Network.Open()
}

type execer interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
}

func (g *guest) exec(on execer, query string) error {
	_, err := on.ExecContext(g.ctx(), query)
	return err
}

// start runs a statement in the background, for as long as it takes.
func (g *guest) start(on execer, query string) (result func() error) {
	return task.Start(g.t.Context(), func(ctx context.Context) error {
		_, err := on.ExecContext(ctx, query)
		return err
	}).Wait
}
