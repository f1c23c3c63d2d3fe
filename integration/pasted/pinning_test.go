package pasted

import (
	"context"
	"net"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/drivers"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"

	h "github.com/standfast-db/standfast/integration/harness"
)

const denyProbeFunctions = "revoke execute on function pg_control_system, pg_walfile_name from public"

// openAsRDSProxy opens a pool whose URL names an RDS Proxy, and whose dialer leads to a node.
func openAsRDSProxy(t *testing.T, s h.Suite, c *testdb.Cluster, n *testdb.Node) *pool.DB {
	proxy := dsn.Addr{Host: "shop.proxy-abc123.eu-west-1.rds.amazonaws.com", Port: n.Addr.Port}
	cfg, err := alias.FromURL(c.URLFor(proxy) + "?failover.max_lag=1m")
	require.NoError(t, err)
	return s.Open(t, cfg, pool.WithDialer(func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, n.Addr.String())
	})).DB("default")
}

// RDS Proxy ties a client to one session of the server once it has seen a SET.
func TestConnectsAndProbesSendNoSetToRDSProxy(t *testing.T) {
	h.Engines(t, func(t *testing.T, s h.Suite) {
		settings := map[string]string{"log_statement": "all"}
		if s == mysql {
			settings = map[string]string{"general_log": "ON", "log_output": "TABLE", "group_concat_max_len": "1000000"}
		}
		c := s.Start(t, testdb.Options{Settings: settings})
		statements := func() (log string) {
			if s == postgres {
				return c.Nodes[0].Log()
			}
			query := "select coalesce(group_concat(argument separator '\n'), '') from mysql.general_log where user_host like '" + testdb.User + "[%'"
			require.NoError(t, c.Nodes[0].Observer().QueryRow(query).Scan(&log))
			return log
		}
		before := len(statements())

		_, err := ask(t, openAsRDSProxy(t, s, c, c.Nodes[0]), "select 1")
		require.NoError(t, err)
		sent := statements()[before:]
		require.Contains(t, sent, s.Pick("pg_is_in_recovery", "@@global.read_only"))
		assert.NotRegexp(t, `(?i)\bset\s|set_config`, sent)
	})
}

func TestProbesWithoutSetAreAsSafe(t *testing.T) {
	c := postgres.Start(t, testdb.Options{Nodes: 2})
	ctx := h.Context(t)
	_, err := c.Nodes[0].Admin().Exec(denyProbeFunctions + "; alter role " + testdb.User + " set default_transaction_isolation = serializable")
	require.NoError(t, err)
	require.NoError(t, c.WaitReplicated(ctx))
	dial := func(t *testing.T, n *testdb.Node) (engine.Link, engine.Report) {
		source, err := dsn.Parse(c.URL(n))
		require.NoError(t, err)
		driver, err := drivers.New(engine.Settings{Source: &source, SetPins: true}, drivers.Hooks{})
		require.NoError(t, err)
		link, report, err := engine.NewEndpoint(n.Addr).Dial(ctx, engine.DialOptions{Driver: driver, Timeout: h.Patience})
		require.NoError(t, err)
		t.Cleanup(link.Hangup)
		return link, report
	}

	t.Run("on a standby that refuses the role's isolation, and some functions", func(t *testing.T) {
		link, report := dial(t, c.Nodes[1])
		assert.Equal(t, engine.Replicating, report.Source)
		assert.Contains(t, report.Gap, "permission denied")
		assert.True(t, link.Reusable())
	})
	t.Run("inside a transaction", func(t *testing.T) {
		link, _ := dial(t, c.Nodes[0])
		_, err := link.Text(ctx, "begin isolation level repeatable read; insert into items values (1)")
		require.NoError(t, err)
		_, err = link.Probe(ctx)
		require.ErrorContains(t, err, "inside a transaction")
		assert.Zero(t, h.Count(t, c.Nodes[0]))
	})
}

// In this mode PgBouncer hangs up on a client whose transaction stays open, as a block does after an error.
func TestProbesThatFailInPgBouncersStatementMode(t *testing.T) {
	c := postgres.Start(t, testdb.Options{})
	_, err := c.Nodes[0].Admin().Exec(denyProbeFunctions)
	require.NoError(t, err)
	url := c.URLFor(h.PgBouncer(t, c.Nodes[0], "pool_mode = statement")) + "?pgbouncer=true"
	_, err = ask(t, open(t, postgres, url), "select 1")
	require.NoError(t, err)
}
