package alias

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/efm"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/topology"
)

const plainURL = "postgres://app:pw@db:5432/shop"

// resolveWarned also checks that the result resolves to itself.
func resolveWarned(t *testing.T, p Pool) (Pool, string) {
	t.Helper()
	c, err := Config{Pools: map[string]Pool{"main": p}}.Resolve()
	require.NoError(t, err, p.URL)
	again, err := c.Resolve()
	require.NoError(t, err)
	assert.Equal(t, c, again)
	return c.Pools["main"], strings.Join(c.Warnings(), "\n")
}

func TestWrapperParametersInBothSpellings(t *testing.T) {
	const d = 1500 * time.Millisecond
	type (
		f = failover.Config
		o = topology.Config
		e = efm.Config
	)
	for spellings, same := range map[string]Pool{
		"failoverMode=strict-reader failover_mode=strict_reader failoverMode=STRICT_READER failoverMode=strictReader": {Failover: f{Mode: failover.StrictReader}},

		"failoverReaderHostSelectorStrategy=roundRobin failover_reader_host_selector_strategy=round_robin": {Failover: f{ReaderStrategy: failover.RoundRobin}},

		"enableClusterAwareFailover=false enable_failover=False":                                   {Failover: f{Enabled: new(false)}},
		"failoverTimeoutMs=1500 failover_timeout_sec=1.5":                                          {Failover: f{Timeout: d}},
		"failoverWriterReconnectIntervalMs=1500 failover_writer_reconnect_interval_sec=1.5":        {Failover: f{ReconnectInterval: d}},
		"failoverReaderConnectTimeoutMs=1500 failover_reader_connect_timeout_sec=1.5":              {Failover: f{ReaderConnectTimeout: d}},
		"enableConnectFailover=false enable_connect_failover=0":                                    {Failover: f{ConnectFailover: new(false)}},
		"clusterInstanceHostPattern=?.test:99 cluster_instance_host_pattern=%3F.test:99":           {Topology: o{HostPattern: "?.test:99"}},
		"clusterTopologyRefreshRateMs=1500 topology_refresh_ms=1500":                               {Topology: o{Refresh: d}},
		"clusterTopologyHighRefreshRateMs=1500 cluster_topology_high_refresh_rate_ms=1500":         {Topology: o{HighRefresh: d}},
		"failoverClusterTopologyRefreshRateMs=1500 failover_cluster_topology_refresh_rate_sec=1.5": {Topology: o{SearchInterval: d}},
		"enableGreenNodeReplacement=false enable_green_node_replacement=false":                     {Topology: o{GreenNodeReplacement: new(false)}},
		"failureDetectionEnabled=false failure_detection_enabled=false":                            {EFM: e{Enabled: new(false)}},
		"failureDetectionTime=1500 failure_detection_time_ms=1500":                                 {EFM: e{DetectionTime: d}},
		"failureDetectionInterval=1500 failure_detection_interval_ms=1500":                         {EFM: e{Interval: d}},
		"failureDetectionCount=7 failure_detection_count=7":                                        {EFM: e{Count: 7}},
		"monitorDisposalTime=1500 monitor_disposal_time_ms=1500":                                   {EFM: e{DisposalTime: d}},
		"monitoring-connectTimeout=1.5 monitoring-connect_timeout=1.5":                             {Monitoring: Monitoring{ConnectTimeout: d}},

		"monitoring-ApplicationName=m monitoring-application_name=m": {Monitoring: Monitoring{Options: map[string]string{"application_name": "m"}}},

		"wrapperPlugins=failover,efm plugins=failover_v2,host_monitoring_v2 wrapperPlugins=efm2,failover2": {},
		"skipFailoverOnInterruptedThread=true": {},
	} {
		same.URL = plainURL
		want, _ := resolveWarned(t, same)
		for parameter := range strings.FieldsSeq(spellings) {
			got, warnings := resolveWarned(t, Pool{URL: "jdbc:aws-wrapper:postgresql://db/shop?user=app&password=pw&" + parameter})
			assert.Equal(t, want, got, parameter)
			assert.Empty(t, warnings, parameter)
		}
	}
}

func TestJDBCDriverOptions(t *testing.T) {
	for url, same := range map[string]Pool{
		"jdbc:postgresql://db/shop?user=app&password=pw&ssl=true&connectTimeout=9": {URL: plainURL + "?sslmode=verify-full", ConnectTimeout: 9 * time.Second},
		"jdbc:postgresql://db/shop?user=app&password=pw&ssl=true&sslmode=require":  {URL: plainURL + "?sslmode=require"},

		"JDBC:aws-wrapper:mysql://db/shop?user=app&sslMode=VERIFY_CA&useSSL=true&connectTimeout=9000": {
			URL: "mysql://app@db:3306/shop?sslmode=verify-ca", ConnectTimeout: 9 * time.Second,
		},
	} {
		got, _ := resolveWarned(t, Pool{URL: url})
		want, _ := resolveWarned(t, same)
		assert.Equal(t, want, got, url)
	}
}

func TestPluginListTurnsOffWhatItLeavesOut(t *testing.T) {
	for query, want := range map[string]string{
		"wrapperPlugins=failover": "true false",
		"wrapperPlugins=efm2":     "false true",
		"wrapperPlugins=":         "false false",
		"wrapperPlugins=failover&failureDetectionEnabled=true": "true true",
	} {
		got, warnings := resolveWarned(t, Pool{URL: plainURL + "?" + query})
		assert.Equal(t, want, fmt.Sprint(*got.Failover.Enabled, *got.EFM.Enabled), query)
		assert.Equal(t, strings.Count(want, "false"), strings.Count(warnings, "is off, because"), query)
	}
}

func TestWrapperWarnings(t *testing.T) {
	defaults, _ := resolveWarned(t, Pool{URL: plainURL})
	for query, want := range map[string]string{
		"wrapperPlugins=iam,failover,efm":       `plugin "iam" is ignored`,
		"keepSessionStateOnFailover=true":       "withdrawn",
		"enableFailoverStrictReader=true":       "withdrawn",
		"skipFailoverOnInterruptedThread=false": "always stops the wait",
		"monitoring-socketTimeout=10":           "monitoring-socketTimeout is ignored",
		"wrapperDialect=aurora-pg":              "topology.dialect",
		"failureDetectionTime=0":                "means the default of efm.detection_time",
	} {
		got, warnings := resolveWarned(t, Pool{URL: plainURL + "?" + query})
		assert.Contains(t, warnings, want)
		assert.Equal(t, defaults, got, query)
	}
}

func TestWrapperMistakes(t *testing.T) {
	for query, want := range map[string]string{
		"failoverTimeoutMs=1000&failover_timeout_sec=2":              "also given as 1s",
		"failoverMode=strict-reader&target_session_attrs=primary":    "also given as strict-reader",
		"enableClusterAwareFailover=false&enable_failover=true":      "also given as false",
		"failureDetectionCount=4":                                    "also given as 5",
		"wrapperPlugins=efm&plugins=failover":                        "two different values",
		"monitoring-ApplicationName=a&monitoring-application_name=b": "two different values",
		"ApplicationName=a&application_name=b":                       "two different values",
		"sslmode=require&sslmode=disable":                            "given twice",
		"failoverTimeoutMs=soon":                                     "not a duration",
		"failoverTimeoutMs=-1":                                       "negative",
		"failoverReaderHostSelectorStrategy=highestWeight":           "unknown strategy",
		"clusterInstanceHostPattern=example.com":                     `has no "?"`,
		"monitoring-host=elsewhere":                                  "the pool's own hosts",
	} {
		_, err := resolvePool(Pool{URL: plainURL + "?" + query, EFM: efm.Config{Count: 5}})
		assert.ErrorContains(t, err, want, query)
	}
	_, err := resolvePool(Pool{URL: plainURL + "?failoverTimeoutMs=2000&failover_timeout_sec=2", Failover: failover.Config{Timeout: 2 * time.Second}})
	assert.NoError(t, err, "the same value three times")
}

func TestMonitoringPasswordIsHidden(t *testing.T) {
	got, warnings := resolveWarned(t, Pool{URL: plainURL + "?monitoring-user=watch&monitoring-password=hunter2"})
	assert.Equal(t, map[string]string{"user": "watch", "password": "hunter2"}, got.Monitoring.Options)
	assert.NotContains(t, fmt.Sprintf("%v %+v %s", got, got, warnings), "hunter2")
}

func TestVariableInAWrapperURLIsEscaped(t *testing.T) {
	t.Setenv("DB_PASSWORD", "a@b&c+d#")
	c, err := Parse([]byte("pools:\n  main:\n    url: jdbc:aws-wrapper:postgresql://db/shop?user=app&password=${DB_PASSWORD}&failoverTimeoutMs=9\n"))
	require.NoError(t, err)
	got, _ := resolveWarned(t, c.Pools["main"])
	assert.Equal(t, "postgres://app:a%40b%26c%2Bd%23@db:5432/shop", got.URL)
}
