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

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testdb"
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
	c, err := testdb.Start(ctx, dsn.Postgres, testdb.Options{Nodes: nodes})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, c.Close()) })
	return ctx, c
}

type books struct{ payments, balance, visits int }

func readBooks(t *testing.T, n *testdb.Node) (b books) {
	require.NoError(t, n.Admin().QueryRowContext(t.Context(), `SELECT (SELECT count(*) FROM example_payments),
		(SELECT value FROM example_totals WHERE name = 'balance'),
		(SELECT value FROM example_totals WHERE name = 'visits')`).Scan(&b.payments, &b.balance, &b.visits))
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
	assert.Equal(t, books{payments: 6, balance: 600, visits: 5}, readBooks(t, c.Nodes[1]), out.String())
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
	dropped := strings.Count(out.String(), "not counted again")
	assert.LessOrEqual(t, dropped, 1)
	assert.Equal(t, books{payments: 6, balance: 600, visits: 6 - dropped}, readBooks(t, c.Nodes[1]), out.String())
}

func TestConnectionCut(t *testing.T) {
	for name, tc := range map[string]struct {
		at       string
		answered bool // the cut comes once the server has answered
		says     string
		visits   int
	}{
		"before the commit":      {"value + $1", false, `^payment 1 `, 1},
		"the commit is lost":     {"commit\x00", false, `^  ErrTxUnknown.*\npayment 1 `, 1},
		"its reply is lost":      {"commit\x00", true, `^  ErrTxUnknown.*\n.*already booked\npayment 1 `, 1},
		"a read":                 {"SELECT value", false, `^  ErrReconnected.*\npayment 1 `, 1},
		"a write that has no ID": {"value + 1", false, `^  the visit may have been counted.*\npayment 1 `, 0},
	} {
		t.Run(name, func(t *testing.T) {
			ctx, c := start(t, 1)
			proxy, err := testdb.NewProxy(c.Nodes[0].Addr)
			require.NoError(t, err)
			defer proxy.Close()
			var cut atomic.Bool
			proxy.Intercept(func(chunk testdb.Chunk) testdb.Verdict {
				if chunk.ToServer && bytes.Contains(chunk.Data, []byte(tc.at)) && !cut.Swap(true) {
					return testdb.Cut
				}
				return testdb.Pass
			})
			wasCut := cut.Load
			if tc.answered {
				wasCut = proxy.LoseReply(tc.at)
			}
			var out strings.Builder
			require.NoError(t, run(ctx, &out, c.URLFor(proxy.Addr), 1, 0))
			assert.True(t, wasCut())
			assert.Regexp(t, tc.says, out.String())
			assert.Equal(t, books{payments: 1, balance: 100, visits: tc.visits}, readBooks(t, c.Nodes[0]))
		})
	}
}

func TestNoWriterAppears(t *testing.T) {
	ctx, c := start(t, 1)
	reg, err := pool.Open(alias.Config{
		Pools:   map[string]alias.Pool{"main": {URL: c.URL(), Failover: failover.Config{Timeout: 200 * time.Millisecond}}},
		Aliases: map[string]alias.Alias{"Payments": {Pool: "main"}, "Metrics": {Pool: "main", FailFast: true}},
	})
	require.NoError(t, err)
	defer func() { assert.NoError(t, reg.Close(ctx)) }()
	var out strings.Builder
	l, err := openLedger(ctx, reg, &out)
	require.NoError(t, err)

	c.Nodes[0].Kill()
	err = l.pay(ctx, "p1", 100)
	assert.ErrorIs(t, err, failover.ErrFailed)
	assert.ErrorContains(t, err, "p1 is not booked")

	require.Eventually(t, l.metrics.Tripped, time.Minute, 10*time.Millisecond)
	assert.NoError(t, l.countVisit(ctx))
	assert.Regexp(t, `^  ErrTripped.*\n$`, out.String())

	out.Reset()
	l.metrics = l.payments // without fail-fast, the call gets ErrFailed and has sent nothing
	assert.NoError(t, l.countVisit(ctx))
	assert.Regexp(t, `^(  SafeToRetry.*\n){4}  giving up.*\n$`, out.String())
}
