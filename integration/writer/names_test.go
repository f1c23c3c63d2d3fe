package writer

import (
	"context"
	"fmt"
	"net"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func (r *rig) readOnlyCode() string { return r.Pick("25006", "1290") }

func TestANameWhoseAddressChanges(t *testing.T) {
	onViews(t, 2, func(t *testing.T, r *rig) {
		ctx, old, next := h.Context(t), r.Nodes[0], r.Nodes[1]
		strictWriter := failover.Config{Mode: failover.StrictWriter}

		t.Run("one plain host serves in any role, unless a mode is set", func(t *testing.T) {
			_, plain := r.open(t, alias.Pool{URL: r.URL(next)})
			require.NoError(t, plain.Ping(ctx))
			_, strict := r.open(t, alias.Pool{URL: r.URL(next), Failover: strictWriter})
			is(t, strict.Ping(ctx), failover.ErrFailed)
		})

		t.Run("each new connection checks its role", func(t *testing.T) {
			name := r.tap(t)
			svc, v := r.serve(t, alias.Pool{URL: name.url, Failover: strictWriter})
			pin(t, v) // so that the next call needs a new connection
			name.Retarget(next.Addr)
			var port int
			call := h.Go(t, func() (err error) { port, err = v.Port(ctx); return err })
			awaitWaiting(t, svc, 1)
			name.Retarget(old.Addr)
			require.NoError(t, call())
			assert.Equal(t, old.Addr.Port, port)
		})

		name := r.tap(t)
		_, plain := r.serve(t, alias.Pool{URL: name.url})
		for _, c := range []h.Pinned{pin(t, plain), pin(t, plain), pin(t, plain)} {
			c.Release()
		}
		svc, strict := r.serve(t, alias.Pool{URL: name.url, Failover: strictWriter})
		require.NoError(t, old.SetReadOnly(ctx, true))
		refused := h.Go(t, func() error { return strict.Insert(ctx, r.id()) })
		awaitWaiting(t, svc, 1)
		r.promote(t, next)
		name.Retarget(next.Addr)

		t.Run("strict-writer waits until the name leads to the writer", func(t *testing.T) {
			err := refused()
			is(t, err, failover.ErrReconnected)
			assert.ErrorContains(t, err, r.readOnlyCode())
			r.writesTo(t, strict.Caller, next)
		})

		t.Run("a read-only error on one plain host passes through, and retires its connections", func(t *testing.T) {
			err := plain.Insert(ctx, r.id())
			require.ErrorContains(t, err, r.readOnlyCode())
			assert.NotErrorIs(t, err, failover.ErrReconnected)
			for range 3 {
				r.writesTo(t, pin(t, plain).Caller, next)
			}
		})
	})
}

func TestVerifiedTLSPerHost(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		r := start(t, s, testdb.Options{Nodes: 2, TLS: true})
		ctx, old, next := h.Context(t), r.Nodes[0], r.Nodes[1]
		named := func(n *testdb.Node) dsn.Addr { return dsn.Addr{Host: n.TLSName, Port: n.Addr.Port} }
		// The names are in no DNS, and are never looked up.
		book := func(first, second *testdb.Node) pool.Option {
			nodes := map[string]*testdb.Node{named(old).String(): first, named(next).String(): second}
			return pool.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
				if nodes[address] == nil {
					return nil, fmt.Errorf("the test knows no %s", address)
				}
				return new(net.Dialer).DialContext(ctx, network, nodes[address].Addr.String())
			})
		}
		p := alias.Pool{URL: r.URLFor(named(old), named(next))}

		_, swapped := r.open(t, p, book(next, old))
		require.ErrorContains(t, swapped.Ping(ctx), "certificate is valid for")

		_, v := r.serve(t, p, book(old, next))
		r.writesTo(t, v.Caller, old)
		c := pin(t, v)
		r.crash(t, old)
		r.promote(t, next)
		is(t, c.Exec(ctx, "select 1"), failover.ErrReconnected)
		r.writesTo(t, c.Caller, next)
		encrypted, err := c.Int(ctx, r.Pick("select count(*) from pg_stat_ssl where pid = pg_backend_pid() and ssl",
			"select ("+h.StatusQuery("session", "Ssl_cipher")+") <> ''"))
		require.NoError(t, err)
		assert.EqualValues(t, 1, encrypted)
	})
}

func TestTwoClusters(t *testing.T) {
	onEngines(t, 2, func(t *testing.T, a *rig) {
		b := start(t, a.Suite, testdb.Options{Nodes: 2})
		svc := a.Open(t, alias.Config{
			Pools:   map[string]alias.Pool{"a": {URL: a.URL(), Topology: refreshing}, "b": {URL: b.URL(), ConnectTimeout: h.Patience}},
			Aliases: map[string]alias.Alias{"A": {Pool: "a"}, "B": {Pool: "b", FailFast: true}},
		})
		svc.AwaitHost(a.Nodes[0].Addr, pool.HostWriter)
		tx := begin(t, svc.View("B").Begin)
		require.NoError(t, tx.Insert(h.Context(t), b.id()))

		a.crash(t, a.Nodes[0])
		svc.AwaitHost(a.Nodes[0].Addr, pool.HostDown)
		b.writesTo(t, svc.View("B").Caller, b.Nodes[0])
		a.promote(t, a.Nodes[1])
		a.writesTo(t, svc.View("A").Caller, a.Nodes[1])

		// The timeline of one cluster says nothing about the other, nor do its hosts.
		require.NoError(t, tx.Commit())
		_, fresh := b.open(t, alias.Pool{})
		b.writesTo(t, fresh.Caller, b.Nodes[0])
		assert.Equal(t, 3, h.Count(t, b.Nodes[0]))
		for _, e := range svc.RecentEvents() {
			assert.Equal(t, "a", e.Pool, e.Message)
		}
	})
}
