package alias

import (
	"cmp"
	"net/url"
	"slices"
	"strings"

	"github.com/standfast-db/standfast/internal/dsn"
)

// wrapperOptions are the parameters of the AWS Advanced JDBC and Python
// wrappers. Letter case and underscores do not count, so most lines serve both.
var wrapperOptions = []urlOption{
	{name: "failoverMode", setting: "failover.mode", convert: hyphenate},
	{name: "enableClusterAwareFailover", setting: "failover.enabled"},
	{name: "enable_failover", setting: "failover.enabled"},
	{name: "failoverTimeoutMs", setting: "failover.timeout", convert: inUnit("ms")},
	{name: "failover_timeout_sec", setting: "failover.timeout", convert: inUnit("s")},
	{name: "failoverWriterReconnectIntervalMs", setting: "failover.reconnect_interval", convert: inUnit("ms")},
	{name: "failover_writer_reconnect_interval_sec", setting: "failover.reconnect_interval", convert: inUnit("s")},
	{name: "failoverReaderConnectTimeoutMs", setting: "failover.reader_connect_timeout", convert: inUnit("ms")},
	{name: "failover_reader_connect_timeout_sec", setting: "failover.reader_connect_timeout", convert: inUnit("s")},
	{name: "failoverReaderHostSelectorStrategy", setting: "failover.reader_strategy", convert: hyphenate},
	{name: "enableConnectFailover", setting: "failover.connect_failover"},
	{name: "clusterInstanceHostPattern", setting: "topology.host_pattern"},
	{name: "clusterTopologyRefreshRateMs", setting: "topology.refresh", convert: inUnit("ms")},
	{name: "topology_refresh_ms", setting: "topology.refresh", convert: inUnit("ms")},
	{name: "clusterTopologyHighRefreshRateMs", setting: "topology.high_refresh", convert: inUnit("ms")},
	{name: "failoverClusterTopologyRefreshRateMs", setting: "topology.search_interval", convert: inUnit("ms")},
	{name: "failover_cluster_topology_refresh_rate_sec", setting: "topology.search_interval", convert: inUnit("s")},
	{name: "enableGreenNodeReplacement", setting: "topology.green_node_replacement"},
	{name: "failureDetectionEnabled", setting: "efm.enabled"},
	{name: "failureDetectionTime", setting: "efm.detection_time", convert: inUnit("ms")},
	{name: "failure_detection_time_ms", setting: "efm.detection_time", convert: inUnit("ms")},
	{name: "failureDetectionInterval", setting: "efm.interval", convert: inUnit("ms")},
	{name: "failure_detection_interval_ms", setting: "efm.interval", convert: inUnit("ms")},
	{name: "failureDetectionCount", setting: "efm.count"},
	{name: "monitorDisposalTime", setting: "efm.disposal_time", convert: inUnit("ms")},
	{name: "monitor_disposal_time_ms", setting: "efm.disposal_time", convert: inUnit("ms")},
}

// hyphenate spells roundRobin as round-robin.
func hyphenate(value string) (string, error) {
	return wordStart.ReplaceAllString(value, "${1}-$2"), nil
}

// ignoredOptions have no setting here. Each has the reason, in optionKey's spelling.
var ignoredOptions = map[string]string{
	"skipfailoveroninterruptedthread": "an ended context always stops the wait for a host",
	"keepsessionstateonfailover":      "the wrappers have withdrawn it; use a connect hook",
	"enablefailoverstrictreader":      "the wrappers have withdrawn it; use the mode strict-reader",
	"logintimeout":                    "connect_timeout bounds the whole connect",
	"tcpkeepalive":                    "TCP keep-alive is always on",
	"clusterid":                       "each pool alias has its own monitor",
	"wrapperdialect":                  "the kind of cluster is detected; topology.dialect overrides that",
	"sockettimeout":                   "contexts and EFM bound each call, and connect_timeout each probe",
}

const monitoringPrefix = "monitoring-"

// wrapperOption deals with a parameter that is no single setting, and reports
// whether name is one. The plugins are returned, to be applied last.
func (r *report) wrapperOption(at path, pool *Pool, engine dsn.Engine, name, value string) (plugins []string, known bool, err error) {
	key := optionKey(name)
	switch rest, monitoring := strings.CutPrefix(key, monitoringPrefix); {
	case key == "wrapperplugins" || key == "plugins":
		return strings.Split(value, ","), true, nil
	case ignoredOptions[rest] != "":
		if rest != "skipfailoveroninterruptedthread" || !booleans[fold(value)] {
			r.warn(at, "option %s is ignored: %s", name, ignoredOptions[rest])
		}
	case !monitoring:
		return nil, false, nil
	case rest == "connecttimeout" || rest == "timeout":
		name = name[len(monitoringPrefix):]
		option := urlOption{setting: "monitoring.connect_timeout", convert: connectTimeoutUnit(engine, name)}
		err = option.apply(pool, value)
	default:
		name = name[len(monitoringPrefix):]
		if to, ok := jdbcOptions[engine][name]; ok {
			name, value = to.name, cmp.Or(to.values[fold(value)], value)
		}
		err = pool.Monitoring.setOption(name, value)
	}
	return nil, true, err
}

// connectTimeoutUnit is seconds, except in MySQL's JDBC driver.
func connectTimeoutUnit(engine dsn.Engine, name string) func(string) (string, error) {
	if engine == dsn.MySQL && strings.EqualFold(name, "connectTimeout") {
		return inUnit("ms")
	}
	return inUnit("s")
}

// applyPlugins turns off the parts that a list of plugins leaves out, as in the
// wrappers. A setting of its own, such as failureDetectionEnabled, wins.
func (r *report) applyPlugins(at path, pool *Pool, plugins []string) {
	var failover, efm bool
	for _, plugin := range plugins {
		switch key := optionKey(plugin); {
		case slices.Contains([]string{"failover", "failover2", "failoverv2"}, key):
			failover = true
		case slices.Contains([]string{"efm", "efm2", "hostmonitoring", "hostmonitoringv2"}, key):
			efm = true
		case key != "":
			r.warn(at, "the wrapper plugin %s is ignored; only failover and efm exist here", quote(strings.TrimSpace(plugin)))
		}
	}
	if !failover && pool.Failover.Enabled == nil {
		r.warn(at, "failover is off, because the list of plugins leaves it out")
	}
	if !efm && pool.EFM.Enabled == nil {
		r.warn(at, "EFM is off, because the list of plugins leaves it out")
	}
	pool.Failover.Enabled = cmp.Or(pool.Failover.Enabled, &failover)
	pool.EFM.Enabled = cmp.Or(pool.EFM.Enabled, &efm)
}

// jdbcOptions are common options of the JDBC drivers, by engine, with the Go
// driver's name for each. A value that is not listed keeps its text.
var jdbcOptions = map[dsn.Engine]map[string]struct {
	name   string
	values map[string]string
}{
	dsn.Postgres: {
		"ApplicationName": {name: "application_name"},
		"currentSchema":   {name: "search_path"},
		"ssl":             {"sslmode", map[string]string{"true": "verify-full", "false": "prefer"}},
	},
	dsn.MySQL: {
		"useSSL": {"sslmode", map[string]string{"true": "require", "false": "disable"}},
		"sslMode": {"sslmode", map[string]string{
			"disabled": "disable", "preferred": "prefer", "required": "require", "trust": "require",
			"verify_ca": "verify-ca", "verify_identity": "verify-full",
		}},
	},
}

// renameJDBC gives those options their names here. As in JDBC, an explicit mode
// wins over the older switches ssl and useSSL.
func renameJDBC(engine dsn.Engine, options url.Values) error {
	for _, name := range sortedKeys(options) { // sslMode comes before useSSL
		to, ok := jdbcOptions[engine][name]
		if !ok {
			continue
		}
		value := cmp.Or(to.values[fold(options.Get(name))], options.Get(name))
		options.Del(name)
		olderSwitch := name == "ssl" || name == "useSSL"
		switch {
		case !options.Has(to.name):
			options.Set(to.name, value)
		case !olderSwitch && options.Get(to.name) != value:
			return errGivenTwice(to.name)
		}
	}
	return nil
}
