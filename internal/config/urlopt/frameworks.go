package urlopt

import (
	"slices"

	"github.com/standfast-db/standfast/internal/dsn"
)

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
	{"supa workaround", ignoreNote},
	{"uselibpqcompat", byEngine(nodePostgres, ignoreNote)},
}}

var mysqlFrameworks = table{dsn.MySQL, []row{
	{"multipleStatements", renameSwitch("multiStatements")},
	{"timezone", timeZone},
	{"ssl", byValue(cases{
		on + `|{"rejectUnauthorized":true}|{}`: atLeast("verify-full"),
		`{"rejectUnauthorized":false}`:         atLeast("require"),
		off:                                    noSSL,
		otherwise:                              refuse("write true or false, or use sslmode and sslrootcert"),
	})},
	{"ssl-ca ssl_ca sslca", rename("sslrootcert")},
	{"ssl-cert ssl_cert", rename("sslcert")},
	{"ssl-key ssl_key", rename("sslkey")},
	// From a SQLAlchemy URL, each of these turns PyMySQL's TLS on, even if it is false.
	{"ssl_verify_cert", onOff(atLeast("verify-ca"), unlessOff("require"))},
	{"ssl_verify_identity ssl_check_hostname", onOff(atLeast("verify-full"), unlessOff("require"))},
}}

var ignoreNote = ignore("it is a note to another client")

// noSSL is for ssl=false on MySQL. PyMySQL uses TLS all the same if it has a certificate.
func noSSL(t *translation, o option) error {
	if t.has("ssl_ca", "ssl_cert") {
		return nil
	}
	return switchTo("disable")(t, o)
}

// nodePostgres is for uselibpqcompat, which only node-postgres has. Given a mode or a
// certificate, that client never falls back to plain text, and as a rule verifies fully.
func nodePostgres(t *translation, o option) error {
	mode, _ := t.lookup("sslmode")
	verifyLess := []string{"no-verify"}
	if isOn(o.value) {
		verifyLess = []string{"prefer", "require", "verify-ca"}
	}
	switch {
	case slices.Contains(verifyLess, fold(mode)):
		return unlessOff("require")(t, o)
	case mode != "" || t.has("sslrootcert", "sslcert", "sslkey"):
		return unlessOff("verify-full")(t, o)
	}
	return nil
}
