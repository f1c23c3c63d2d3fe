package main

import (
	"bytes"
	"context"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// cues collects the program's output, and holds the program while a test acts on a line.
type cues struct {
	strings.Builder
	on func(line string)
}

func (c *cues) Write(p []byte) (int, error) {
	c.on(string(p))
	return c.Builder.Write(p)
}

func start(t *testing.T, nodes int) (context.Context, *testdb.Cluster) {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	testdb.SkipIfShort(t)
	c, err := testdb.Start(ctx, dsn.Postgres, testdb.Options{Nodes: nodes})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, c.Close()) })
	return ctx, c
}

type books struct{ rows, balance, visits int }

func readBooks(t *testing.T, n *testdb.Node) (b books) {
	require.NoError(t, n.Admin().QueryRowContext(t.Context(), `SELECT (SELECT count(*) FROM example_payments),
		(SELECT value FROM example_totals WHERE name = 'balance'),
		(SELECT value FROM example_totals WHERE name = 'visits')`).Scan(&b.rows, &b.balance, &b.visits))
	return b
}

func TestPrimaryKilled(t *testing.T) {
	ctx, c := start(t, 2)
	var promote sync.Once
	out := &cues{on: func(line string) {
		switch {
		case strings.HasPrefix(line, "payment 3 "):
			require.NoError(t, c.WaitReplicated(ctx))
			c.Nodes[0].Kill()
		case strings.Contains(line, "not counted"):
			promote.Do(func() { require.NoError(t, c.Nodes[1].Promote(ctx)) })
		}
	}}
	require.NoError(t, run(ctx, out, c.URL(), 6, 0), out.String())
	assert.Equal(t, books{rows: 12, balance: 540, visits: 5}, readBooks(t, c.Nodes[1]), out.String())
}

func TestSwitchover(t *testing.T) {
	ctx, c := start(t, 2)
	out := &cues{on: func(line string) {
		if strings.HasPrefix(line, "payment 3 ") {
			require.NoError(t, c.Nodes[0].SetReadOnly(ctx, true))
			require.NoError(t, c.WaitReplicated(ctx))
			require.NoError(t, c.Nodes[1].Promote(ctx))
		}
	}}
	require.NoError(t, run(ctx, out, c.URL(), 6, 0), out.String())
	assert.Equal(t, books{rows: 12, balance: 540, visits: 6}, readBooks(t, c.Nodes[1]), out.String())
}

// commit is how a commit ends on the wire.
const commit = "commit\x00"

// openProxied returns a ledger behind a proxy, with a payment of 1000 booked.
func openProxied(ctx context.Context, t *testing.T, c *testdb.Cluster, cfg failover.Config) (*ledger, *testdb.Proxy, *strings.Builder) {
	proxy, err := testdb.NewProxy(c.Nodes[0].Addr)
	require.NoError(t, err)
	t.Cleanup(proxy.Close)
	config := configFor(c.URLFor(proxy.Addr))
	main := config.Pools["main"]
	main.Failover = cfg
	config.Pools["main"] = main
	reg, err := pool.Open(config)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, reg.Close(context.WithoutCancel(ctx))) })
	out := new(strings.Builder)
	l, err := openLedger(ctx, reg, out)
	require.NoError(t, err)
	require.NoError(t, l.pay(ctx, "first", 1000))
	return l, proxy, out
}

// loseRequest cuts the next connection that sends text, which the server does not get.
func loseRequest(p *testdb.Proxy, text string) (lost func() bool) {
	var cut atomic.Bool
	p.Intercept(func(chunk testdb.Chunk) testdb.Verdict {
		if chunk.ToServer && bytes.Contains(chunk.Data, []byte(text)) && !cut.Swap(true) {
			return testdb.Cut
		}
		return testdb.Pass
	})
	return cut.Load
}

func TestConnectionCut(t *testing.T) {
	pay := func(ctx context.Context, l *ledger) error { return l.pay(ctx, "the-payment", 100) }
	refund := func(ctx context.Context, l *ledger) error { return l.refund(ctx, "the-refund", 10) }
	visit := func(ctx context.Context, l *ledger) error { l.countVisit(ctx); return nil }
	read := func(ctx context.Context, l *ledger) error { _, err := l.balance(ctx); return err }
	paid, refunded, visited := books{2, 1100, 0}, books{2, 990, 0}, books{1, 1000, 1}
	loseReply := (*testdb.Proxy).LoseReply
	const again = "  ErrRolledBack: the refund can start again\n"

	for name, tc := range map[string]struct {
		call func(context.Context, *ledger) error
		lose func(*testdb.Proxy, string) func() bool
		at   string
		want books
		says string
	}{
		"a payment's insert":              {pay, loseRequest, "the-payment", paid, ""},
		"a payment's commit":              {pay, loseRequest, commit, paid, ""},
		"the reply to a payment's commit": {pay, loseReply, commit, paid, ""},
		"a refund's insert":               {refund, loseRequest, "the-refund", refunded, ""}, // its first statement
		"a refund's commit":               {refund, loseRequest, commit, refunded, again},
		"the reply to a refund's commit":  {refund, loseReply, commit, refunded, ""},
		"a visit's commit":                {visit, loseRequest, commit, visited, ""},
		"the reply to a visit's commit":   {visit, loseReply, commit, visited, ""},
		"a read":                          {read, loseRequest, "SELECT value", books{1, 1000, 0}, ""},
	} {
		t.Run(name, func(t *testing.T) {
			ctx, c := start(t, 1)
			l, proxy, out := openProxied(ctx, t, c, failover.Config{})
			lost := tc.lose(proxy, tc.at)
			require.NoError(t, tc.call(ctx, l))
			assert.True(t, lost())
			assert.Equal(t, tc.says, out.String())
			assert.Equal(t, tc.want, readBooks(t, c.Nodes[0]))
		})
	}
}

func TestNoWriterAppears(t *testing.T) {
	ctx, c := start(t, 1)
	l, proxy, out := openProxied(ctx, t, c, failover.Config{Timeout: 2 * time.Second})

	// The server commits, and is out of reach before it can say so.
	var sent atomic.Int64
	proxy.Intercept(func(chunk testdb.Chunk) testdb.Verdict {
		switch {
		case chunk.ToServer && bytes.Contains(chunk.Data, []byte(commit)):
			sent.Store(int64(chunk.Conn))
		case !chunk.ToServer && sent.Load() == int64(chunk.Conn):
			proxy.StopListening()
			proxy.CutAll()
			return testdb.Cut
		}
		return testdb.Pass
	})
	err := l.pay(ctx, "p1", 100)
	assert.ErrorIs(t, err, failover.ErrTxUnknown)
	assert.ErrorContains(t, err, "p1 may be booked")

	err = l.pay(ctx, "p2", 5)
	assert.ErrorIs(t, err, failover.ErrFailed)
	assert.ErrorContains(t, err, "p2 is not booked")

	require.Eventually(t, l.metrics.Tripped, time.Minute, 10*time.Millisecond)
	l.countVisit(ctx)
	assert.Contains(t, out.String(), "the visit is not counted")
	assert.Equal(t, books{rows: 2, balance: 1100}, readBooks(t, c.Nodes[0]))
}
