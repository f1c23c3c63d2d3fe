package urlopt

// goDrivers holds the options of pgxpool and go-sql-driver/mysql that are the pool's business.
var goDrivers = table{rows: []row{
	{"~pool_min_conns", setting("min_conns", "")},
	{"~pool_max_conns", setting("max_conns", "")},
	{"~pool_max_conn_lifetime", setting("max_lifetime", "")},
	{"~pool_max_conn_idle_time", setting("idle_timeout", "")},
	{"pool_min_idle_conns", fallback("min_conns")},
	{"pool_health_check_period pool_ping_timeout", ignoreUpkeep},
	{"pool_max_conn_lifetime_jitter", ignore("the jitter is up to a tenth of max_lifetime")},
	{"~timeout", byEngine(ignoreCallLimit, setting("connect_timeout", ""))},
}}
