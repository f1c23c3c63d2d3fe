package command

import (
	"bytes"
	"context"
	"database/sql"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

type checkReport struct {
	OK bool
	state
}

func TestCheckACluster(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		ctx, c, d := h.Context(t), s.Start(t, testdb.Options{Nodes: 2}), newDesk(t)
		primary, standby := c.Nodes[0], c.Nodes[1]
		d.env = []string{"DB_PASSWORD=" + testdb.Password}
		d.configure(fmt.Sprintf("%s://app:${DB_PASSWORD}@%s,%s/shop", s.Engine, primary.Addr, standby.Addr), "connect_timeout: 30s")

		stdout, _ := d.run(0, "check", "--strict")
		assert.Regexp(t, primary.Addr.String()+` +writer\n.*`+standby.Addr.String()+` +reader\n`, stdout)
		assert.Contains(t, stdout, "OK: 2 of 2 aliases working.")

		require.NoError(t, standby.Freeze())
		report := object[checkReport](d, 1, "check", "--strict", "--timeout", "2s")
		assert.Equal(t, "no answer within 2s", report.Pools[0].Hosts[1].Problem)

		standby.Kill()
		report = object[checkReport](d, 0, "check")
		assert.True(t, report.OK)
		assert.Equal(t, []string{"writer", "down", "ok", "ok"}, report.states())
		assert.Contains(t, report.Pools[0].Hosts[1].Problem, "connection refused")
		stdout, _ = d.run(1, "check", "--strict")
		assert.Contains(t, stdout, "1 host has a problem")

		require.NoError(t, standby.Start(ctx))
		require.NoError(t, standby.Promote(ctx))
		stdout, _ = d.run(1, "check", "--strict")
		assert.Contains(t, stdout, "barred", "two writers")

		primary.Kill()
		standby.Kill()
		report = object[checkReport](d, 1, "check")
		assert.False(t, report.OK)
		assert.Equal(t, []string{"down", "down", "failed", "failed"}, report.states())
		stdout, _ = d.run(1, "check")
		assert.Contains(t, stdout, "FAILED: 0 of 2 aliases working; 2 hosts have a problem.")
	})
}

func TestCheckNamesWhatIsWrong(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		ctx, c, d := h.Context(t), s.Start(t, testdb.Options{}), newDesk(t)
		node := c.Nodes[0]

		d.configure(strings.Replace(c.URL(), "/shop", "/nosuch", 1))
		stdout, _ := d.run(1, "check")
		assert.Contains(t, stdout, "nosuch")

		d.configure(c.URL())
		require.NoError(t, node.LimitConnections(ctx, 1))
		h.Eventually(t, "earlier sessions are gone", func() bool { n, err := node.Connections(ctx); return err == nil && n == 0 })
		report := object[checkReport](d, 1, "check")
		assert.Equal(t, []string{"writer", "failed", "failed"}, report.states(), "the monitor got in, but no caller would")
		assert.Contains(t, report.Aliases[0].Problem, "connections")

		require.NoError(t, node.LimitConnections(ctx, -1))
		require.NoError(t, node.SetPassword(ctx, "another"))
		stdout, _ = d.run(1, "check")
		assert.Regexp(t, "refusing .*"+s.Pick("password authentication failed", "Access denied"), stdout)

		require.NoError(t, node.Freeze())
		d.configure(c.URL(), "connect_timeout: 300ms")
		assert.Equal(t, []string{"down", "failed", "failed"}, object[checkReport](d, 1, "check").states())
		d.configure(c.URL(), "connect_timeout: 1h")
		assert.Equal(t, "no answer within 200ms", object[checkReport](d, 1, "check", "--timeout=200ms").Aliases[0].Problem)
	})
}

func TestOfflineAndHostileServer(t *testing.T) {
	t.Parallel()
	c, d := h.Suite{Engine: dsn.Postgres}.Start(t, testdb.Options{}), newDesk(t)
	proxy := h.Proxy(t, c.Nodes[0])
	url := c.URLFor(proxy.Addr) + "?sslmode=disable"

	d.configure(url + "&failureDetectionTime=0")
	report := object[checkReport](d, 0, "check", "--offline")
	assert.Equal(t, []string{"unknown", "untested", "untested"}, report.states())
	require.Len(t, report.Warnings, 1)
	stdout, _ := d.run(1, "check", "--offline", "--strict")
	assert.Contains(t, stdout, "Warning: "+report.Warnings[0])
	d.configure(url + "&default_query_exec_mode=fast")
	_, stderr := d.run(3, "check", "--offline")
	assert.Contains(t, stderr, "default_query_exec_mode", "the driver's options are checked too")
	assert.Zero(t, proxy.Accepted())

	refusal, err := (&pgproto3.ErrorResponse{Severity: "FATAL", Code: "28000", Message: "go away\xff" + hostile}).Encode(nil)
	require.NoError(t, err)
	proxy.Intercept(func(chunk testdb.Chunk) testdb.Verdict {
		if !chunk.ToServer && bytes.HasPrefix(chunk.Data, []byte("R")) {
			return testdb.Replace(refusal)
		}
		return testdb.Pass
	})
	d.configure(url)
	stdout, _ = d.run(1, "check")
	assert.Contains(t, stdout, `go away\xff\x1b[2J`)
	assert.Contains(t, object[checkReport](d, 1, "check").Pools[0].Hosts[0].Problem, hostile, "JSON keeps the text")
}

type watchLine struct {
	Time                                    time.Time
	Kind, Pool, Alias, Host, Message, Error string
	state
}

func TestWatchAFailover(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		ctx, c, d := h.Context(t), s.Start(t, testdb.Options{Nodes: 2}), newDesk(t)
		primary, standby := c.Nodes[0], c.Nodes[1]
		d.configure(c.URL(), "min_conns: 5", "topology: {refresh: 1h}")
		script, person := d.start("watch", "--json"), d.start("watch", "--interval", "200ms")
		await := func(kind, alias, host string) {
			t.Helper()
			h.Eventually(t, "both show "+kind, func() bool {
				return slices.ContainsFunc(objects[watchLine](t, script.stdout.String()), func(l watchLine) bool {
					return l.Kind == kind && l.Alias == alias && (host == "" || l.Host == host) && !l.Time.IsZero()
				}) && strings.Contains(person.stdout.String(), "Z  "+strings.Replace(kind, "state", "watching", 1))
			})
		}
		await("state", "", "")
		assert.Equal(t, []string{"writer", "reader", "ok", "ok"}, objects[watchLine](t, script.stdout.String())[0].states())
		sessions, err := primary.Connections(ctx)
		require.NoError(t, err)
		assert.Equal(t, 2, sessions, "one for each process, whatever min_conns says")

		primary.Kill()
		await("host-down", "", primary.Addr.String())
		await("tripped", "Audit", "")
		require.NoError(t, standby.Promote(ctx))
		await("writer-changed", "", standby.Addr.String())
		await("cleared", "Audit", "")

		require.NoError(t, person.Process.Signal(os.Interrupt))
		_, stderr := person.exits(0)
		assert.Empty(t, stderr)
		require.NoError(t, standby.Freeze())
		require.NoError(t, script.Process.Signal(syscall.SIGTERM))
		script.exits(0)
	})
}

func TestWatchStartsWhileTheDatabaseIsDown(t *testing.T) {
	t.Parallel()
	c, d := h.Suite{Engine: dsn.Postgres}.Start(t, testdb.Options{}), newDesk(t)
	d.configure(c.URL())
	c.Nodes[0].Kill()
	p := d.start("watch")
	h.Eventually(t, "it shows the state", func() bool { return strings.Contains(p.stdout.String(), "watching") })
	assert.Regexp(t, "down .*connection refused", p.stdout.String())
	require.NoError(t, c.Nodes[0].Start(h.Context(t)))
	h.Eventually(t, "it shows the return", func() bool { return strings.Contains(p.stdout.String(), "host-up") })
	require.NoError(t, p.Process.Signal(os.Interrupt))
	p.exits(0)
}

func TestCheckSaysThatCommitsWaitForAStandby(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		c, d := s.Start(t, testdb.Options{Nodes: 2, Sync: true}), newDesk(t)
		d.write("standfast.yaml", fmt.Sprintf("pools: {main: {url: %q, connect_timeout: 30s}}\n"+
			"aliases: {Orders: {pool: main}, Reports: {pool: main, mode: reader-or-writer}}\n", c.URL()))
		d.run(0, "check", "--strict")

		c.Nodes[1].Kill()
		if s.Engine == dsn.MySQL { // which goes on counting a dead replica for a while
			app, err := sql.Open("mysql", c.Nodes[0].DriverDSN())
			require.NoError(t, err)
			defer app.Close()
			ctx, cancel := context.WithCancel(h.Context(t))
			commit := h.Go(t, func() error { _, err := app.ExecContext(ctx, "insert into items values (1)"); return err })
			defer func() { cancel(); assert.Error(t, commit()) }()
		}
		h.Eventually(t, "the primary shows it", func() bool {
			return len(h.Column[int](t, c.Nodes[0], s.Pick("select 1 where not exists (select from pg_stat_replication)",
				"select 1 from information_schema.processlist where state like '%semi-sync%' and time >= 2"))) > 0
		})
		stdout, _ := d.run(1, "check")
		assert.Regexp(t, `Orders +failed +commits wait for a synchronous standby.*\n.*Reports +ok`, stdout)
	})
}

func TestCheckAsksForAStandbyOnlyOfAServerThatAcceptsWrites(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		ctx, c, d := h.Context(t), s.Start(t, testdb.Options{Nodes: 2, Sync: true}), newDesk(t)
		standby := c.Nodes[1]
		if s.Engine == dsn.MySQL { // as a replica often has it, to be ready for its promotion
			_, err := standby.Admin().ExecContext(ctx, h.Reword("set global rpl_semi_sync_master_enabled = 1"))
			require.NoError(t, err)
		}
		d.run(0, "check", c.URL(standby))

		require.NoError(t, standby.Promote(ctx))
		stdout, _ := d.run(1, "check", c.URL(standby))
		assert.Contains(t, stdout, "commits wait for a synchronous standby, and too few are connected")
	})
}
