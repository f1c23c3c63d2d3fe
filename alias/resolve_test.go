package alias

import (
	"bytes"
	"encoding/json"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/efm"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/topology"
)

func TestResolveFillsDefaultsAndSpellsNames(t *testing.T) {
	got, err := Config{
		Pools:   map[string]Pool{"Main": {URL: " host=db ", Failover: failover.Config{Mode: "Strict-Reader"}}},
		Aliases: map[string]Alias{"Reports": {Pool: "main"}, "Audit": {Pool: " MAIN", Mode: failover.StrictWriter}},
		Audit:   Audit{Alias: "audit", FailFastLoggers: []string{"security"}, Loggers: map[string]Logger{"Security": {}}},
	}.Resolve()
	require.NoError(t, err)
	assert.Equal(t, Config{
		Pools: map[string]Pool{"Main": {
			URL: "host=db", MaxConns: 10, ConnectTimeout: 3 * time.Second, AcquireTimeout: 30 * time.Second,
			IdleTimeout: 10 * time.Minute, MaxLifetime: 30 * time.Minute, StatementCache: new(32),
			Failover: failover.Config{Mode: failover.StrictReader}.WithDefaults(),
			Topology: topology.Config{}.WithDefaults(), EFM: efm.Config{}.WithDefaults(),
			Monitoring: Monitoring{ConnectTimeout: 3 * time.Second},
		}},
		Aliases: map[string]Alias{
			"Reports": {Pool: "Main", Mode: failover.StrictReader},
			"Audit":   {Pool: "Main", Mode: failover.StrictWriter},
		},
		Audit: Audit{
			Alias: "Audit", Table: "audit_log", FailedDir: "logs", FailFastLoggers: []string{"Security"}, WriteTimeout: 5 * time.Second,
			Replay: new(true), ResendWindow: new(time.Minute), ResendMemoryMB: 32, MaxFileMB: 16,
			Loggers: map[string]Logger{"Security": {Alias: "Audit", MaxRetries: new(3), WaitBetweenRetries: 5 * time.Second}},
		},
	}, got)

	again, err := got.Resolve()
	require.NoError(t, err)
	assert.Equal(t, got, again)
}

func TestResolveSharesNothing(t *testing.T) {
	c := full()
	got, err := c.Resolve()
	require.NoError(t, err)
	assert.Equal(t, 0, *got.Audit.Loggers["Security"].MaxRetries)

	*got.Pools["main"].Failover.Enabled = true
	*got.Audit.Loggers["Security"].MaxRetries = 9
	got.Pools["main"].Monitoring.Options["a"] = "b"
	got.Audit.FailFastLoggers[0] = "x"
	clear(got.Pools)
	clear(got.Aliases)
	clear(got.Audit.Loggers)
	assert.Equal(t, full(), c)
}

func TestResolveReportsWithoutPlaces(t *testing.T) {
	_, err := Config{
		Pools: map[string]Pool{"main": {URL: "host=db", EFM: efm.Config{Interval: -time.Second}, Failover: failover.Config{Mode: failover.StrictReader}}},
		Aliases: map[string]Alias{
			"A": {Pool: "main"}, "a": {Pool: "main"}, "b": {Pool: "main", Mode: "strict-writter"}, "c": {}, " d": {Pool: "main"},
		},
		Audit: Audit{Alias: "A"},
	}.Resolve()
	assert.EqualError(t, err, `aliases." d": the name is empty, or has a control character or spaces around it; rename it
aliases.a: given twice, also as "A", and letter case does not count; remove or rename one
aliases.b.mode: unknown mode "strict-writter"; did you mean "strict-writer"?
aliases.c.pool: missing; use one of main
audit.alias: alias "A" has the mode strict-reader, but audit entries need the writer; give it the mode strict-writer
pools.main.efm.interval: -1s is negative; give a positive value, or leave it out for the default`)
}

func resolvePool(p Pool) (Pool, error) {
	c, err := Config{Pools: map[string]Pool{"main": p}}.Resolve()
	return c.Pools["main"], err
}

func TestURLOptionsBecomeSettings(t *testing.T) {
	const pg, my = "postgres://app:p%40w@db:5432/shop", "mysql://app@db:3306/shop"
	mode := func(m failover.Mode) Pool { return Pool{URL: pg, Failover: failover.Config{Mode: m}} }
	for url, same := range map[string]Pool{
		pg + "?pool_max_conns=30&pool_min_conns=20&sslmode=require":  {URL: pg + "?sslmode=require", MinConns: 20, MaxConns: 30},
		pg + "?pool_max_conn_lifetime=1h&pool_max_conn_idle_time=1m": {URL: pg, MaxLifetime: time.Hour, IdleTimeout: time.Minute},

		"host=db user=app password=p@w dbname=shop connect_timeout=7": {URL: pg, ConnectTimeout: 7 * time.Second},

		pg + "?connect_timeout=0":                   {URL: pg},
		"app@tcp(db)/shop?timeout=250ms":            {URL: my, ConnectTimeout: 250 * time.Millisecond},
		my + "?timeout=2s&connect_timeout=2":        {URL: my, ConnectTimeout: 2 * time.Second},
		pg + "?target_session_attrs=read-write":     mode(failover.StrictWriter),
		pg + "?target_session_attrs=primary":        {URL: pg, Failover: failover.Config{Mode: failover.StrictWriter, ReadOnlyPrimary: true}},
		pg + "?target_session_attrs=read-only":      mode(failover.StrictReader),
		pg + "?target_session_attrs=standby":        mode(failover.StrictReader),
		pg + "?target_session_attrs=prefer-standby": mode(failover.ReaderOrWriter),
		pg + "?target_session_attrs=any":            mode(""),
	} {
		got, err := resolvePool(Pool{URL: url})
		require.NoError(t, err, url)
		want, err := resolvePool(same)
		require.NoError(t, err, url)
		assert.Equal(t, want, got, url)
		assert.Equal(t, same.URL, got.URL, url)
	}
}

func TestURLOptionMistakes(t *testing.T) {
	for want, pool := range map[string]Pool{
		"sets max_conns to 5, but that is also given as 6": {URL: "host=db pool_max_conns=5", MaxConns: 6},
		"connect_timeout to 1s, but that is also given":    {URL: "mysql://db?timeout=1s&connect_timeout=2"},
		"sets failover.mode to strict-reader":              {URL: "host=db target_session_attrs=standby", Failover: failover.Config{Mode: failover.StrictWriter}},
		"option target_session_attrs: unknown value":       {URL: "host=db target_session_attrs=writer"},
		"option pool_max_conns: -1 is negative":            {URL: "host=db pool_max_conns=-1"},
		"option timeout: 5 has no unit":                    {URL: "mysql://db?timeout=5"},
		"min_conns: 11 is above max_conns, which is 10":    {URL: "host=db pool_min_conns=11"},
	} {
		_, err := resolvePool(pool)
		assert.ErrorContains(t, err, want)
	}
}

func TestAuditResolve(t *testing.T) {
	empty, err := Audit{}.Resolve()
	require.NoError(t, err)
	assert.Equal(t, Audit{
		Table: "audit_log", FailedDir: "logs", WriteTimeout: 5 * time.Second,
		Replay: new(true), ResendWindow: new(time.Minute), ResendMemoryMB: 32, MaxFileMB: 16,
	}, empty)

	in := Audit{Alias: "A", Loggers: map[string]Logger{"x": {}, "y": {Alias: "B", MaxRetries: new(0)}}}
	got, err := in.Resolve()
	require.NoError(t, err)
	assert.Equal(t, map[string]Logger{
		"x": {Alias: "A", MaxRetries: new(3), WaitBetweenRetries: 5 * time.Second},
		"y": {Alias: "B", MaxRetries: new(0), WaitBetweenRetries: 5 * time.Second},
	}, got.Loggers)
	assert.Zero(t, in.Loggers["x"])

	_, err = Audit{Alias: "A", Loggers: map[string]Logger{"x": {MaxRetries: new(-1)}}}.Resolve()
	assert.ErrorContains(t, err, "audit.loggers.x.max_retries: -1 is negative")
	longest := strings.Repeat("a", 63)
	_, err = Audit{Table: longest + "." + longest}.Resolve()
	assert.NoError(t, err)
	for _, table := range []string{"a.b.c", "1a", "a b", `a"`, "a;drop", "a.", "a\nb", longest + "a", longest + "a.b", "a." + longest + "b"} {
		_, err = Audit{Table: table}.Resolve()
		assert.ErrorContains(t, err, "not a table name", table)
	}
}

func TestPrintingHidesPasswords(t *testing.T) {
	for _, url := range []string{
		"postgres://app:hunter2@db/shop?sslpassword=hunter2", "host=db password=hunter2",
		"app:hunter2@tcp(db)/shop", "postgres://app:1/hunter2@db",
	} {
		pool := Pool{URL: url, Monitoring: Monitoring{Options: map[string]string{"password": "hunter2"}}}
		c := Config{Pools: map[string]Pool{"main": pool}}
		for _, value := range []any{c, &c, c.Pools, pool, &pool, pool.Monitoring} {
			encoded, err := json.Marshal(value)
			require.NoError(t, err)
			var text, object bytes.Buffer
			slog.New(slog.NewTextHandler(&text, nil)).Info("", "v", value)
			slog.New(slog.NewJSONHandler(&object, nil)).Info("", "v", value)
			outputs := []string{string(encoded), text.String(), object.String()}
			for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%q", "%d", "%t"} {
				outputs = append(outputs, fmt.Sprintf(verb, value))
			}
			for _, out := range outputs {
				assert.Contains(t, out, "xxxxx")
				assert.NotContains(t, out, "hunter2")
			}
			assert.NotContains(t, fmt.Sprintf("%x", value), fmt.Sprintf("%x", "hunter2"))
		}
		assert.Equal(t, "hunter2", pool.Monitoring.Options["password"])
	}
}
