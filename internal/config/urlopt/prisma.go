package urlopt

import (
	"regexp"
	"strings"
)

var prisma = table{rows: []row{
	{"connection_limit", limit("max_conns", "")},
	{"pool_timeout", limit("acquire_timeout", "s")},
	{"max_connection_lifetime", limit("max_lifetime", "s")},
	{"max_idle_connection_lifetime", limit("idle_timeout", "s")},
	{"statement_cache_size", byEngine(
		byValue(cases{"0": unnamedStatements, otherwise: rename("statement_cache_capacity")}),
		setting("statement_cache", ""),
	)},
	{"schema", byEngine(schema, ignore("MySQL has no schemas besides its databases"))},
	{"pgbouncer", byEngine(onOff(unnamedStatements, alreadySo), ignore("PgBouncer is for PostgreSQL"))},
	{"sslaccept", byValue(cases{"strict": atLeast("verify-full"), "accept_invalid_certs": byEngine(alreadySo, turnOn("require"))})},
	{"sslcert", certificate},
	{"sslidentity", refuseKeyStore},
}}

var plainIdentifier = regexp.MustCompile(`^[a-z_][a-z0-9_]*$`)

// schema sets search_path to one name, whose letter case counts.
func schema(t *translation, o option) error {
	if pooled, _ := t.lookup("pgbouncer"); isOn(pooled) && o.value == "public" {
		return ignore("PgBouncer may refuse a search_path, and public is in the default one")(t, o)
	}
	if !plainIdentifier.MatchString(o.value) {
		o.value = `"` + strings.ReplaceAll(o.value, `"`, `""`) + `"`
	}
	return t.setDriver("search_path", o.value)
}

// certificate tells Prisma's sslcert, which is the CA's, from libpq's, which is
// the client's. Prisma's has no sslkey, and stands beside other options of Prisma.
func certificate(t *translation, o option) error {
	if !t.has("sslkey") && t.has("sslaccept", "schema", "connection_limit", "pool_timeout", "pgbouncer") {
		return t.setDriver("sslrootcert", o.value)
	}
	return pass(t, o)
}
