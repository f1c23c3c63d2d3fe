package urlopt

import (
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/standfast-db/standfast/internal/config/configkey"
)

// awsWrappers are the AWS Advanced JDBC and Python wrappers. Underscores do not
// count in their names, so most rows serve both.
var awsWrappers = table{rows: []row{
	{"~failoverMode", choice("failover.mode")},
	{"~enableClusterAwareFailover ~enable_failover", setting("failover.enabled", "")},
	{"~failoverTimeoutMs", limit("failover.timeout", "ms")},
	{"~failover_timeout_sec", limit("failover.timeout", "s")},
	{"~failoverWriterReconnectIntervalMs", limit("failover.reconnect_interval", "ms")},
	{"~failover_writer_reconnect_interval_sec", limit("failover.reconnect_interval", "s")},
	{"~failoverReaderConnectTimeoutMs", limit("failover.reader_connect_timeout", "ms")},
	{"~failover_reader_connect_timeout_sec", limit("failover.reader_connect_timeout", "s")},
	{"~failoverReaderHostSelectorStrategy", choice("failover.reader_strategy")},
	{"~enableConnectFailover", setting("failover.connect_failover", "")},
	{"~clusterInstanceHostPattern", setting("topology.host_pattern", "")},
	{"~clusterTopologyRefreshRateMs ~topology_refresh_ms", limit("topology.refresh", "ms")},
	{"~clusterTopologyHighRefreshRateMs", limit("topology.high_refresh", "ms")},
	{"~failoverClusterTopologyRefreshRateMs", limit("topology.search_interval", "ms")},
	{"~failover_cluster_topology_refresh_rate_sec", limit("topology.search_interval", "s")},
	{"~enableGreenNodeReplacement", setting("topology.green_node_replacement", "")},
	{"~failureDetectionEnabled", setting("efm.enabled", "")},
	{"~failureDetectionTime ~failure_detection_time_ms", limit("efm.detection_time", "ms")},
	{"~failureDetectionInterval ~failure_detection_interval_ms", limit("efm.interval", "ms")},
	{"~failureDetectionCount", limit("efm.count", "")},
	{"~monitorDisposalTime ~monitor_disposal_time_ms", limit("efm.disposal_time", "ms")},
	{"~wrapperPlugins ~plugins", plugins},

	{"~skipFailoverOnInterruptedThread", byValue(cases{on: alreadySo, otherwise: ignore("an ended context always stops the wait for a host")})},
	{"~keepSessionStateOnFailover", ignore("the wrappers have withdrawn it; use a connect hook")},
	{"~enableFailoverStrictReader", ignore("the wrappers have withdrawn it; use the mode strict-reader")},
	{"~clusterId", ignore("each pool alias has its own monitor")},
	{"~wrapperDialect", ignore("the kind of cluster is detected; topology.dialect overrides that")},
	{"~loginTimeout", ignore("connect_timeout bounds the whole connect")},
	{"~tcpKeepAlive", ignoreKeepAlive},
	{"~socketTimeout", ignoreCallLimit},
}}

// choice is setting for a key with a fixed set of values. It spells roundRobin as round_robin.
func choice(key string) rule {
	return func(t *translation, o option) error {
		return fixed(key, configkey.Name(o.value))(t, o)
	}
}

// pluginParts are the parts of the pool that plugins stand for.
var pluginParts = []struct {
	name, key string
	plugins   []string
}{
	{"failover", "failover.enabled", []string{"~failover", "~failover2", "~failoverv2"}},
	{"EFM", "efm.enabled", []string{"~efm", "~efm2", "~hostmonitoring", "~hostmonitoringv2"}},
}

var pluginLetters = regexp.MustCompile(`^[\w-]+$`)

func isPluginName(s string) bool { return len(s) <= 80 && pluginLetters.MatchString(s) }

// plugins turns off the parts that the list leaves out, as in the wrappers. A
// setting of its own, such as failureDetectionEnabled, wins.
func plugins(t *translation, o option) error {
	list := strings.Split(o.value, ",")
	if t.plugins != nil && !slices.Equal(t.plugins, list) {
		return errGivenTwice("the list of plugins")
	}
	t.plugins = slices.Clone(list)
	for _, part := range pluginParts {
		size := len(list)
		list = slices.DeleteFunc(list, func(plugin string) bool { return slices.Contains(part.plugins, loosely(plugin)) })
		s := Setting{Key: part.key, Text: strconv.FormatBool(len(list) < size), Fallback: true}
		if len(list) == size {
			s.Warning = part.name + " is off, because the list of plugins leaves it out"
		}
		t.set(o, s)
	}
	for _, plugin := range list {
		if plugin = strings.TrimSpace(plugin); isPluginName(plugin) {
			t.warn("the wrapper plugin %q is ignored; only failover and efm exist here", plugin)
		} else if plugin != "" {
			t.warn("option %s has an entry that is no plugin's name", o.written)
		}
	}
	return nil
}
