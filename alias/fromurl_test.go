package alias

import (
	"reflect"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/efm"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/config/configkey"
	"github.com/standfast-db/standfast/topology"
)

func TestFromURLMovesSettingsAndLeavesDefaultsOut(t *testing.T) {
	want := Config{
		Pools: map[string]Pool{"default": {
			URL: "postgres://app:a%24%7BX%7D@db:5432/shop?app.tenant=7", MaxConns: 20, Failover: failover.Config{Timeout: time.Minute},
			Topology: topology.Config{ReviveAfter: topology.Never}, EFM: efm.Config{Enabled: new(false)},
			Monitoring: Monitoring{Options: map[string]string{"user": "watch"}},
		}},
		Aliases: map[string]Alias{"default": {Pool: "default", FailFast: true, Mode: failover.StrictReader}},
	}
	for _, url := range []string{
		"postgres://app:a${X}@db/shop?max_conns=20&failover.timeout=1m&topology.revive_after=never&efm.enabled=off&monitoring.user=watch&fail_fast=true&mode=strict_reader&app.tenant=7",
		"host=db user=app password=a${X} dbname=shop pool_max_conns=20 Failover.Timeout=1m topology.revive_after=never efm.enabled=0 monitoring.user=watch fail_fast=1 mode=strict-reader app.tenant=7",
	} {
		got, err := FromURL(url)
		require.NoError(t, err)
		assert.Equal(t, want, got)
	}
}

func TestFromURLTakesEveryScalarKey(t *testing.T) {
	sample := func(key string, t reflect.Type) string {
		if t.Kind() == reflect.Pointer {
			t = t.Elem()
		}
		switch {
		case choices[t] != nil:
			return choices[t][0]
		case t == durationType:
			return "1s"
		case key == "topology.host_pattern":
			return "?.example"
		case t.Kind() == reflect.String:
			return "text"
		}
		return "1"
	}
	for _, key := range poolKeys {
		c, err := FromURL("app@tcp(db)/shop?" + key + "=" + sample(key, configkey.Field(&Pool{}, key).Type()))
		require.NoError(t, err, key)
		got := c.Pools["default"]
		assert.False(t, configkey.Field(&got, key).IsZero(), key)
		assert.Equal(t, "mysql://app@db:3306/shop", got.URL)
	}
	for _, key := range aliasKeys {
		c, err := FromURL("app@tcp(db)/shop?" + key + "=" + sample(key, configkey.Field(&Alias{}, key).Type()))
		require.NoError(t, err, key)
		got := c.Aliases["default"]
		assert.Equal(t, key == "max_conns", configkey.Field(&got, key).IsZero(), key)
	}
}

func TestFromURLWarnsOnce(t *testing.T) {
	c, err := FromURL(plainURL + "?clusterId=a&exactly_once=true&mode=strict-reader")
	require.NoError(t, err)
	c, err = c.Resolve()
	require.NoError(t, err)
	require.Len(t, c.Warnings(), 2)
	assert.Regexp(t, "^option clusterId is ignored", c.Warnings()[0])
}

func TestReplayOnAReaderIsWarnedOf(t *testing.T) {
	c, err := FromURL(plainURL + "?transaction_replay=true&mode=strict-reader")
	require.NoError(t, err)
	c, err = c.Resolve()
	require.NoError(t, err)
	require.Len(t, c.Warnings(), 1)
	assert.Contains(t, c.Warnings()[0], "it implies exactly_once")
}

func TestFromURLErrorsNameTheOption(t *testing.T) {
	for query, want := range map[string]string{
		"max_conns=many":               `^option max_conns: "many" is not a whole number`,
		"max_conns=0":                  "^option max_conns: cannot be 0",
		"min_conns=11":                 "^option min_conns: 11 is above max_conns",
		"reserved_conns=11":            "^option reserved_conns: the reserves",
		"max_conns=2&pool_max_conns=3": "also given as 2",
		"failover.timout=1s":           `^option failover.timout: unknown key; did you mean "failover.timeout"`,
		"failovr.timeout=1s":           `did you mean "failover.timeout"`,
		"efm.whatever=1":               "use one of efm.enabled, ",
		"mode=reader":                  "^option mode: unknown mode",
		"monitoring.host=other":        "^option monitoring.host: the monitors",
		"password_file=/run/pw":        "^option password_file: the URL has a password too",
		"a":                            "^option 1 is not name=value",
	} {
		_, err := FromURL("postgres://app:hunter2@db/shop?" + query)
		require.Error(t, err, query)
		assert.Regexp(t, want, err.Error())
		assert.NotRegexp(t, "hunter2|default\\.|\n", err.Error())
	}
}

func TestVariablesWithADotStayTheServers(t *testing.T) {
	const url = plainURL + "?app.count=1&app.enabled=on&auto_explain.log_min_duration=5"
	c, err := FromURL(url)
	require.NoError(t, err)
	assert.Equal(t, url, c.Pools["default"].URL)
}

func TestAFilesURLTakesPoolKeysOnly(t *testing.T) {
	got, err := resolvePool(Pool{URL: plainURL + "?acquire_timeout=2s"})
	require.NoError(t, err)
	assert.Equal(t, 2*time.Second, got.AcquireTimeout)
	_, err = resolvePool(Pool{URL: plainURL + "?fail_fast=true"})
	assert.ErrorContains(t, err, "option fail_fast: it is a key of an alias, not of a pool; move it to aliases.NAME.fail_fast")
}

func TestAJDBCModeThatSpreadsCallsGetsOneWarning(t *testing.T) {
	for mode, warns := range map[string]int{"aws": 0, "sequential": 0, "loadbalance": 1, "replication": 1} {
		c, err := Parse([]byte("{pools: {main: {url: 'jdbc:mysql:" + mode + "://a,b/shop'}}, aliases: {Orders: {pool: main}}}"))
		require.NoError(t, err)
		for range 2 {
			c, err = c.Resolve()
			require.NoError(t, err)
			require.Len(t, c.Warnings(), warns, mode)
		}
		for _, warning := range c.Warnings() {
			assert.Contains(t, warning, mode+" is ignored")
		}
	}
}
