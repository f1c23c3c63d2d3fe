package compat

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/efm"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/topology"
)

// These URLs are only parsed. Nothing connects to them.
const (
	postgresURL = "postgres://app@127.0.0.1:5432/shop"
	mysqlURL    = "mysql://app@127.0.0.1:3306/shop"
)

func TestEveryConfigKeyArrives(t *testing.T) {
	t.Setenv("MONITOR_PASSWORD", "secret")
	cfg, err := alias.Load("testdata/every_key.yaml")
	require.NoError(t, err)

	assert.Equal(t, map[string]alias.Pool{"main": {
		URL:            "postgres://app@127.0.0.1:5432,127.0.0.1:5433/shop",
		PasswordFile:   "password.txt",
		MinConns:       2,
		MaxConns:       21,
		ConnectTimeout: 4 * time.Second,
		AcquireTimeout: 31 * time.Second,
		IdleTimeout:    11 * time.Minute,
		MaxLifetime:    32 * time.Minute,
		StatementCache: new(33),
		Failover: failover.Config{
			Enabled:              new(false),
			Mode:                 failover.ReaderOrWriter,
			Timeout:              6 * time.Minute,
			ReconnectInterval:    251 * time.Millisecond,
			ReaderStrategy:       failover.WeightedRandom,
			Weights:              map[string]int{"127.0.0.1:5433": 7},
			MinFlawlessRatio:     new(0.75),
			ClearAfter:           8 * time.Minute,
			MaxLag:               9 * time.Second,
			ReaderConnectTimeout: 12 * time.Second,
			ConnectFailover:      new(false),
		},
		Topology: topology.Config{
			Dialect:              topology.Static,
			HostPattern:          "?.db.example",
			Refresh:              34 * time.Second,
			HighRefresh:          101 * time.Millisecond,
			SearchInterval:       26 * time.Millisecond,
			StallAfter:           13 * time.Second,
			MultiWriter:          true,
			GreenNodeReplacement: new(false),
		},
		EFM: efm.Config{
			Enabled:       new(false),
			DetectionTime: 35 * time.Second,
			Interval:      14 * time.Second,
			Count:         15,
			DisposalTime:  61 * time.Second,
		},
		Monitoring: alias.Monitoring{
			ConnectTimeout: 16 * time.Second,
			Options:        map[string]string{"user": "monitor", "password": "secret", "application_name": "watcher"},
		},
	}}, cfg.Pools)
	assert.Equal(t, map[string]alias.Alias{
		"Orders": {Pool: "main", Description: "Takes orders", Mode: failover.StrictWriter, MaxConns: 17, FailFast: true},
	}, cfg.Aliases)
	assert.Equal(t, alias.Audit{
		Alias:           "Orders",
		Table:           "audit.entries",
		FailedDir:       "spool",
		FailFastLoggers: []string{"Security"},
		WriteTimeout:    18 * time.Second,
		Replay:          new(false),
		ResendWindow:    new(62 * time.Second),
		ResendMemoryMB:  36,
		MaxFileMB:       19,
		MaxDirMB:        200,
		Loggers: map[string]alias.Logger{
			"Security": {Alias: "Orders", MaxRetries: new(22), WaitBetweenRetries: 23 * time.Second},
		},
	}, cfg.Audit)
}

func TestAddedConfigKeysArrive(t *testing.T) {
	t.Setenv("DB_NAME", "")
	cfg, err := alias.Load("testdata/added_keys.yaml")
	require.NoError(t, err)

	assert.Equal(t, map[string]alias.Pool{
		"main": {
			URL:         "postgres://app@127.0.0.1:5432,127.0.0.1:5433/shop",
			CommitTable: "ops.commits",
			IdleTimeout: 5 * time.Minute,
			MaxLifetime: 24 * time.Hour,
			Failover: failover.Config{
				Timeout:         90 * time.Minute,
				CatchUp:         51 * time.Millisecond,
				AssumedLag:      6 * time.Second,
				ReadOnlyPrimary: true,
			},
			Topology: topology.Config{ReviveAfter: 7 * time.Minute},
		},
		"plain": {
			URL:      postgresURL,
			Failover: failover.Config{Enabled: new(false)},
			EFM:      efm.Config{Enabled: new(false)},
			Topology: topology.Config{ReviveAfter: topology.Never},
		},
	}, cfg.Pools)
	assert.Equal(t, map[string]alias.Alias{
		"Orders": {Pool: "main", ReservedConns: 3, MaxWait: 8 * time.Second, ExactlyOnce: true, RetryReads: new(false)},
	}, cfg.Aliases)
	assert.Equal(t, alias.Audit{Alias: "Orders", Loggers: map[string]alias.Logger{"Security": {}, "Billing": {}}}, cfg.Audit)
}

// resolvedPool returns the settings that apply to a pool with this URL and these keys.
func resolvedPool(t *testing.T, url, keys string) alias.Pool {
	t.Helper()
	cfg, err := alias.Parse(fmt.Appendf(nil, "pools: {main: {url: %q, %s}}", url, keys))
	require.NoError(t, err, url)
	cfg, err = cfg.Resolve()
	require.NoError(t, err, url)
	return cfg.Pools["main"]
}

func TestConfigChoices(t *testing.T) {
	for text, want := range map[string]failover.Mode{
		"strict-writer":    failover.StrictWriter,
		"reader-or-writer": failover.ReaderOrWriter,
		"strict-reader":    failover.StrictReader,
	} {
		assert.Equal(t, want, resolvedPool(t, postgresURL, "failover: {mode: "+text+"}").Failover.Mode)
	}
	for text, want := range map[string]failover.Strategy{
		"fault-monitoring":  failover.FaultMonitoring,
		"random":            failover.Random,
		"round-robin":       failover.RoundRobin,
		"weighted-random":   failover.WeightedRandom,
		"least-connections": failover.LeastConnections,
		"fastest-response":  failover.FastestResponse,
	} {
		assert.Equal(t, want, resolvedPool(t, postgresURL, "failover: {reader_strategy: "+text+"}").Failover.ReaderStrategy)
	}
	for text, want := range map[string]topology.Dialect{
		"auto":     topology.Auto,
		"static":   topology.Static,
		"aurora":   topology.Aurora,
		"multi-az": topology.MultiAZ,
	} {
		keys := "topology: {host_pattern: '?.db.example', dialect: " + text + "}"
		assert.Equal(t, want, resolvedPool(t, postgresURL, keys).Topology.Dialect)
	}
}

// Each option must give the same pool as its keys do. Those with no keys must
// be accepted, and kept from the driver.
func TestURLOptionsThatAreSettings(t *testing.T) {
	for _, c := range []struct{ url, option, keys string }{
		{postgresURL, "pool_min_conns=7", "min_conns: 7"},
		{postgresURL, "pool_max_conns=7", "max_conns: 7"},
		{postgresURL, "pool_max_conn_lifetime=7m", "max_lifetime: 7m"},
		{postgresURL, "pool_max_conn_idle_time=7m", "idle_timeout: 7m"},
		{postgresURL, "connect_timeout=7", "connect_timeout: 7s"},
		{postgresURL, "connectTimeout=7", "connect_timeout: 7s"},
		{mysqlURL, "connect_timeout=7", "connect_timeout: 7s"},
		{mysqlURL, "connectTimeout=7", "connect_timeout: 7ms"},
		{mysqlURL, "timeout=7s", "connect_timeout: 7s"},
		{postgresURL, "target_session_attrs=read-write", "failover: {mode: strict-writer}"},
		{postgresURL, "target_session_attrs=primary", "failover: {mode: strict-writer, read_only_primary: true}"},
		{postgresURL, "target_session_attrs=read-only", "failover: {mode: strict-reader}"},
		{postgresURL, "target_session_attrs=standby", "failover: {mode: strict-reader}"},
		{postgresURL, "target_session_attrs=prefer-standby", "failover: {mode: reader-or-writer}"},
		{postgresURL, "target_session_attrs=any", ""},

		// The parameters of the AWS wrappers for JDBC and Python.
		{postgresURL, "failoverMode=strictReader", "failover: {mode: strict-reader}"},
		{postgresURL, "failover_mode=strict_reader", "failover: {mode: strict-reader}"},
		{postgresURL, "enableClusterAwareFailover=false", "failover: {enabled: false}"},
		{postgresURL, "enable_failover=false", "failover: {enabled: false}"},
		{postgresURL, "failoverTimeoutMs=7", "failover: {timeout: 7ms}"},
		{postgresURL, "failover_timeout_sec=7", "failover: {timeout: 7s}"},
		{postgresURL, "failoverWriterReconnectIntervalMs=7", "failover: {reconnect_interval: 7ms}"},
		{postgresURL, "failover_writer_reconnect_interval_sec=7", "failover: {reconnect_interval: 7s}"},
		{postgresURL, "failoverReaderConnectTimeoutMs=7", "failover: {reader_connect_timeout: 7ms}"},
		{postgresURL, "failover_reader_connect_timeout_sec=7", "failover: {reader_connect_timeout: 7s}"},
		{postgresURL, "failoverReaderHostSelectorStrategy=roundRobin", "failover: {reader_strategy: round-robin}"},
		{postgresURL, "enableConnectFailover=false", "failover: {connect_failover: false}"},
		{postgresURL, "clusterInstanceHostPattern=?.db.example", "topology: {host_pattern: '?.db.example'}"},
		{postgresURL, "clusterTopologyRefreshRateMs=7", "topology: {refresh: 7ms}"},
		{postgresURL, "topology_refresh_ms=7", "topology: {refresh: 7ms}"},
		{postgresURL, "clusterTopologyHighRefreshRateMs=7", "topology: {high_refresh: 7ms}"},
		{postgresURL, "failoverClusterTopologyRefreshRateMs=7", "topology: {search_interval: 7ms}"},
		{postgresURL, "failover_cluster_topology_refresh_rate_sec=7", "topology: {search_interval: 7s}"},
		{postgresURL, "enableGreenNodeReplacement=false", "topology: {green_node_replacement: false}"},
		{postgresURL, "failureDetectionEnabled=false", "efm: {enabled: false}"},
		{postgresURL, "failureDetectionTime=7", "efm: {detection_time: 7ms}"},
		{postgresURL, "failure_detection_time_ms=7", "efm: {detection_time: 7ms}"},
		{postgresURL, "failureDetectionInterval=7", "efm: {interval: 7ms}"},
		{postgresURL, "failure_detection_interval_ms=7", "efm: {interval: 7ms}"},
		{postgresURL, "failureDetectionCount=7", "efm: {count: 7}"},
		{postgresURL, "monitorDisposalTime=7", "efm: {disposal_time: 7ms}"},
		{postgresURL, "monitor_disposal_time_ms=7", "efm: {disposal_time: 7ms}"},
		{postgresURL, "monitoring-connectTimeout=7", "monitoring: {connect_timeout: 7s}"},
		{mysqlURL, "monitoring-connectTimeout=7", "monitoring: {connect_timeout: 7ms}"},
		{mysqlURL, "monitoring-timeout=7s", "monitoring: {connect_timeout: 7s}"},
		{postgresURL, "monitoring-user=monitor", "monitoring: {user: monitor}"},
		{postgresURL, "wrapperPlugins=failover", "efm: {enabled: false}"},
		{postgresURL, "wrapperPlugins=failover2", "efm: {enabled: false}"},
		{postgresURL, "wrapperPlugins=efm", "failover: {enabled: false}"},
		{postgresURL, "wrapperPlugins=efm2", "failover: {enabled: false}"},
		{postgresURL, "plugins=failover_v2", "efm: {enabled: false}"},
		{postgresURL, "plugins=host_monitoring", "failover: {enabled: false}"},
		{postgresURL, "plugins=host_monitoring_v2", "failover: {enabled: false}"},
		{postgresURL, "skipFailoverOnInterruptedThread=true", ""},
		{postgresURL, "keepSessionStateOnFailover=true", ""},
		{postgresURL, "enableFailoverStrictReader=true", ""},
		{postgresURL, "loginTimeout=7", ""},
		{postgresURL, "tcpKeepAlive=true", ""},
		{postgresURL, "clusterId=shop", ""},
		{postgresURL, "wrapperDialect=pg", ""},
		{postgresURL, "socketTimeout=7", ""},
	} {
		t.Run(c.option, func(t *testing.T) {
			assert.Equal(t, resolvedPool(t, c.url, c.keys), resolvedPool(t, c.url+"?"+c.option, ""))
		})
	}
}

func TestJDBCOptionsReachTheDriver(t *testing.T) {
	for _, c := range []struct{ url, option, want string }{
		{postgresURL, "ApplicationName=shop", "application_name=shop"},
		{postgresURL, "currentSchema=sales", "search_path=sales"},
		{postgresURL, "ssl=true", "sslmode=verify-full"},
		{postgresURL, "ssl=false", "sslmode=prefer"},
		{mysqlURL, "useSSL=true", "sslmode=require"},
		{mysqlURL, "useSSL=false", "sslmode=disable"},
		{mysqlURL, "sslMode=DISABLED", "sslmode=disable"},
		{mysqlURL, "sslMode=PREFERRED", "sslmode=prefer"},
		{mysqlURL, "sslMode=REQUIRED", "sslmode=require"},
		{mysqlURL, "sslMode=trust", "sslmode=require"},
		{mysqlURL, "sslMode=VERIFY_CA", "sslmode=verify-ca"},
		{mysqlURL, "sslMode=VERIFY_IDENTITY", "sslmode=verify-full"},
	} {
		assert.Equal(t, c.url+"?"+c.want, resolvedPool(t, c.url+"?"+c.option, "").URL, c.option)
	}
}
