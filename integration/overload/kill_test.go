package overload

import (
	"bytes"
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

var mariaDB = h.Suite{Engine: dsn.MySQL}

func TestKillNeverEndsTheWaitOfOthersForTheReplica(t *testing.T) {
	t.Parallel()
	r := start(t, mariaDB, testdb.Options{Nodes: 2, Sync: true})
	proxy := h.Proxy(t, r.node)
	_, v := r.serve(t, alias.Pool{URL: r.plainURL(proxy.Addr)})

	// A statement that cannot commit is killed as on any server.
	unlock := r.lockRow(t)
	require.Error(t, r.abandon(t, func(ctx context.Context) error {
		return v.InTx(ctx, func(c h.Caller) error { return c.Exec(ctx, increment) })
	}))
	r.awaitIncrementing(t, 0)
	unlock()

	require.NoError(t, r.Nodes[1].PauseReplication(h.Context(t)))
	committing := h.Flavour("commit|semi-sync", "commit|semi-sync|query end") // the last is MySQL 5.7's
	awaitCommitting := func(n int) {
		h.Eventually(t, fmt.Sprint(n, " inserts wait"), func() bool {
			return r.count(t, "select count(*) from information_schema.processlist where info like 'insert%' and state rlike '"+committing+"'") == n
		})
	}
	ctx, cancel := context.WithCancel(h.Context(t))
	var abandoned []func() error
	for id := range 3 { // the last of them leads the group that the next insert joins
		abandoned = append(abandoned, h.Go(t, func() error { return v.Exec(ctx, fmt.Sprintf("insert into items values (%d)", id)) }))
		awaitCommitting(id + 1)
	}
	var replicating atomic.Bool
	bystander := h.Go(t, func() error {
		defer func() { assert.True(t, replicating.Load(), "it was acknowledged without the replica") }()
		return v.Exec(h.Context(t), "insert into items values (42)")
	})
	awaitCommitting(4)
	var looks atomic.Int64
	proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
		if bytes.Contains(c.Data, []byte("processlist")) || isCancel(c) {
			looks.Add(1)
		}
		return testdb.Pass
	})
	cancel()
	for _, wait := range abandoned {
		require.ErrorIs(t, wait(), context.Canceled)
	}
	h.Eventually(t, "the pool has dealt with them", func() bool { return looks.Load() > 9 })
	awaitCommitting(4)
	replicating.Store(true)
	require.NoError(t, r.Nodes[1].ResumeReplication(h.Context(t)))
	assert.NoError(t, bystander())
}

func TestIdleConnectionKillsWhereNoOtherCan(t *testing.T) {
	t.Parallel()
	for name, obstacle := range map[string]func(*testing.T, rig, *atomic.Bool){
		"the server is full": func(t *testing.T, r rig, _ *atomic.Bool) {
			require.NoError(t, r.node.LimitConnections(h.Context(t), 1))
		},
		"the user has changed": func(t *testing.T, r rig, rotated *atomic.Bool) {
			r.admin(t, "create user second identified by 'second'")
			r.admin(t, "grant all on "+testdb.Database+".* to second")
			rotated.Store(true)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := start(t, mariaDB, testdb.Options{})
			var rotated atomic.Bool
			svc, v := r.serve(t, alias.Pool{MinConns: 2, MaxConns: 2}, pool.WithCredentials(func(context.Context, pool.Login) (c pool.Credentials, _ error) {
				if rotated.Load() {
					c = pool.Credentials{User: "second", Password: "second"}
				}
				return c, nil
			}))
			h.Eventually(t, "both are open", func() bool { return svc.Host(r.node.Addr).Idle == 2 })
			obstacle(t, r, &rotated)
			unlock := r.lockRow(t)
			require.Error(t, r.abandon(t, func(ctx context.Context) error { return v.Exec(ctx, increment) }))
			h.Eventually(t, "it is replaced", func() bool { return svc.Host(r.node.Addr).Dials > 2 })
			unlock()
			assert.Zero(t, r.increments(t))
		})
	}
}

func TestNoKillWhereAProxyNumbersTheSessions(t *testing.T) {
	t.Parallel()
	r := start(t, mariaDB, testdb.Options{})
	proxy := h.Proxy(t, r.node)
	var greeted sync.Map
	proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
		assert.False(t, isCancel(c))
		if _, again := greeted.LoadOrStore(c.Conn, true); again {
			return testdb.Pass
		}
		c.Data[4+bytes.IndexByte(c.Data[4:], 0)+3]++ // a byte of the session's number
		return testdb.Replace(c.Data)
	})
	svc, v := r.serve(t, alias.Pool{URL: r.plainURL(proxy.Addr), MaxConns: 1})
	defer r.lockRow(t)()
	require.ErrorIs(t, r.abandon(t, func(ctx context.Context) error { return v.Exec(ctx, increment) }), context.Canceled)
	assert.NoError(t, v.Ping(h.Context(t)))
	warnings := svc.Events(pool.EventWarning)
	require.Len(t, warnings, 1)
	assert.ErrorContains(t, warnings[0].Err, "a proxy hides")
}
