package pool_test

import (
	"context"
	"fmt"
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/machine"
	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/simnet"
	"github.com/standfast-db/standfast/pool"
)

// lagging is a primary and a standby that shows none of its commits, and a registry on one name for some of them.
type lagging struct {
	*simnet.Network
	*pool.Registry
	primary, standby *dbmodel.Node
	t                *testing.T
}

func (*lagging) Float64() float64 { return 0.5 }

func withLaggingStandby(t *testing.T, flavour dbmodel.Flavour, ips []string, aliases map[string]alias.Alias, test func(*testing.T, *lagging)) {
	synctest.Test(t, func(t *testing.T) {
		l := &lagging{Network: simnet.New(func() time.Duration { return time.Millisecond }), t: t}
		c := dbmodel.Start(t, dbmodel.Options{Flavour: flavour, Network: l.Network, Nodes: 2})
		l.primary, l.standby = c.Nodes[0], c.Nodes[1]
		l.primary.Exec("create table items (id bigint)")
		l.standby.PauseReplication()
		l.SetName("db.test", ips...)
		cfg := alias.Config{Pools: map[string]alias.Pool{"main": {URL: c.URL(fmt.Sprint("db.test:", l.primary.Addr.Port()))}}, Aliases: aliases}
		var err error
		l.Registry, err = pool.Open(cfg, machine.Option[pool.Option](l), pool.WithLogger(slog.New(slog.DiscardHandler)))
		require.NoError(t, err)
		defer func() { assert.NoError(t, l.Close(t.Context())) }()
		time.Sleep(time.Second)
		test(t, l)
	})
}

var bothNodes, onlyStandby = []string{"127.0.0.1", "127.0.0.2"}, []string{"127.0.0.2"}

func (l *lagging) exec(ctx context.Context, name, statement string) error {
	db, err := l.Get(name)
	require.NoError(l.t, err)
	_, err = db.ExecContext(ctx, statement)
	return err
}

// count starts to count the items. Its result is -1 after an error.
func (l *lagging) count(ctx context.Context, name string) *task.Task[int] {
	db, err := l.Get(name)
	require.NoError(l.t, err)
	return task.Start(ctx, func(ctx context.Context) (n int) {
		if db.QueryRowContext(ctx, "select count(*) from items").Scan(&n) != nil {
			return -1
		}
		return n
	})
}

const addItem = "insert into items values (1)"

// twoWrites may have committed the first, for all that the pool knows when it is refused.
const twoWrites = addItem + "; commit; " + addItem

func TestAliasWithNoModeReadsItsWritesWhileTheWriterIsMissing(t *testing.T) {
	aliases := map[string]alias.Alias{"Any": {Pool: "main"}}
	withLaggingStandby(t, dbmodel.Postgres, bothNodes, aliases, func(t *testing.T, l *lagging) {
		request := pool.ReadYourWrites(t.Context())
		require.NoError(t, l.exec(request, "Any", addItem))
		l.primary.Kill()
		time.Sleep(time.Second)
		assert.Equal(t, 0, l.count(t.Context(), "Any").Wait(), "another request is served by the standby")

		read := l.count(request, "Any")
		time.Sleep(time.Second)
		l.primary.Start(0)
		assert.Equal(t, 1, read.Wait())
	})
}

func TestAliasWithNoModeGivesNoStaleReadAfterTheFailoverTimeout(t *testing.T) {
	withLaggingStandby(t, dbmodel.Postgres, bothNodes, map[string]alias.Alias{"Any": {Pool: "main"}}, func(t *testing.T, l *lagging) {
		request := pool.ReadYourWrites(t.Context())
		require.NoError(t, l.exec(request, "Any", addItem))
		l.primary.Kill()
		time.Sleep(time.Second)
		require.Equal(t, 0, l.count(t.Context(), "Any").Wait(), "the pool has moved to the standby")
		time.Sleep(6 * time.Minute)
		assert.ErrorIs(t, l.exec(request, "Any", "select count(*) from items"), failover.ErrFailed)
	})
}

func TestCallOnAStandbyDoesNotMakeTheNextReadWaitForAWriter(t *testing.T) {
	withLaggingStandby(t, dbmodel.Postgres, bothNodes, map[string]alias.Alias{"Any": {Pool: "main"}}, func(t *testing.T, l *lagging) {
		l.primary.Kill()
		time.Sleep(time.Second)
		require.Equal(t, 0, l.count(t.Context(), "Any").Wait(), "the pool has moved to the standby")
		for statement, refused := range map[string]bool{"select tax_rate()": false, addItem: true} {
			request := pool.ReadYourWrites(t.Context())
			require.Equal(t, refused, l.exec(request, "Any", statement) != nil)
			began := time.Now()
			assert.Equal(t, 0, l.count(request, "Any").Wait(), statement)
			assert.Less(t, time.Since(began), time.Second, statement)
		}

		request := pool.ReadYourWrites(t.Context())
		require.Error(t, l.exec(request, "Any", twoWrites))
		assert.ErrorIs(t, l.exec(request, "Any", "select count(*) from items"), failover.ErrFailed)
	})
}

func TestReadAtItsCapDoesNotFallToAStandby(t *testing.T) {
	aliases := map[string]alias.Alias{"Any": {Pool: "main", MaxConns: 1}, "Other": {Pool: "main"}}
	withLaggingStandby(t, dbmodel.Postgres, bothNodes, aliases, func(t *testing.T, l *lagging) {
		request := pool.ReadYourWrites(t.Context())
		require.NoError(t, l.exec(request, "Any", addItem))
		db, err := l.Get("Any")
		require.NoError(t, err)
		held, err := db.Conn(t.Context())
		require.NoError(t, err)
		read := l.count(request, "Any")
		time.Sleep(time.Second)

		l.primary.Kill()
		time.Sleep(time.Second)
		require.Equal(t, 0, l.count(t.Context(), "Other").Wait(), "the pool has moved to the standby")
		require.NoError(t, held.Close())
		time.Sleep(time.Second)
		l.primary.Start(0)
		assert.Equal(t, 1, read.Wait())
	})
}

func TestPoolOfOnlyStandbysWaitsForNoWriter(t *testing.T) {
	aliases := map[string]alias.Alias{"Any": {Pool: "main"}}
	withLaggingStandby(t, dbmodel.Postgres, onlyStandby, aliases, func(t *testing.T, l *lagging) {
		request := pool.ReadYourWrites(t.Context())
		require.Error(t, l.exec(request, "Any", twoWrites), "it counts as a write all the same")
		began := time.Now()
		assert.Equal(t, 0, l.count(request, "Any").Wait())
		assert.Less(t, time.Since(began), time.Second)
	})
}

func TestStrictReadStopsWaitingForAWriteThatItsWriterHasLost(t *testing.T) {
	aliases := map[string]alias.Alias{"Orders": {Pool: "main", Mode: failover.StrictWriter}, "Reports": {Pool: "main", Mode: failover.StrictReader}}
	withLaggingStandby(t, dbmodel.MySQL, bothNodes, aliases, func(t *testing.T, l *lagging) {
		request := pool.ReadYourWrites(t.Context())
		require.NoError(t, l.exec(request, "Orders", addItem))
		mark, err := pool.Bookmark(request)
		require.NoError(t, err)
		next, err := pool.ReadAfter(t.Context(), mark)
		require.NoError(t, err)
		read := l.count(next, "Reports")
		time.Sleep(2 * time.Second)
		require.True(t, read.Running())

		l.primary.Follow(l.standby) // it is restored from the standby's data
		l.primary.Promote()
		require.NoError(t, l.exec(t.Context(), "Orders", "select count(*) from items"))
		assert.Equal(t, 0, read.Wait())
	})
}
