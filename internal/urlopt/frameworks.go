package urlopt

import "github.com/standfast-db/standfast/internal/dsn"

// frameworks holds what Rails, Node's drivers, SQLAlchemy and hosting services add to a URL.
var frameworks = table{rows: []row{
	// In MariaDB's driver for Java, pool is a switch.
	{"pool", byValue(cases{"true|false": alreadySo, otherwise: limit("max_conns", "")})},
	{"pool_size connectionLimit", limit("max_conns", "")},
	{"checkout_timeout", limit("acquire_timeout", "s")},
	{"encoding", encoding},
	{"reconnect", ignoreReconnect},
	{"reaping_frequency", ignoreUpkeep},
	{"prepared_statements", byEngine(onOff(alreadySo, unnamedStatements), ignoreStatements)},
	{"supa workaround uselibpqcompat", ignore("it is a note to another client")},
}}

var mysqlFrameworks = table{dsn.MySQL, []row{
	{"multipleStatements", renameSwitch("multiStatements")},
	{"timezone", timeZone},
	{"ssl", byValue(cases{
		on + `|{"rejectUnauthorized":true}|{}`: atLeast("verify-full"),
		`{"rejectUnauthorized":false}`:         atLeast("require"),
		off:                                    switchTo("disable"),
		otherwise:                              refuse("write true or false, or use sslmode and sslrootcert"),
	})},
	{"ssl-ca ssl_ca sslca", rename("sslrootcert")},
	{"ssl-cert ssl_cert", rename("sslcert")},
	{"ssl-key ssl_key", rename("sslkey")},
	{"ssl_verify_cert", onOff(atLeast("verify-ca"), alreadySo)},
	{"ssl_verify_identity ssl_check_hostname", onOff(atLeast("verify-full"), alreadySo)},
}}
