package urlopt

import "github.com/standfast-db/standfast/internal/dsn"

// libpq holds the options of libpq that serve both engines here.
var libpq = table{rows: []row{
	{"sslmode ssl-mode ssl_mode", sslMode},
	{"~connect_timeout", byValue(cases{"0": asDefault("connect_timeout", "0"), otherwise: setting("connect_timeout", "s")})},
	{"~target_session_attrs", byValue(cases{
		"any|":              anyHost,
		"read-write":        toWriter,
		"primary":           both(toWriter, fixed("failover.read_only_primary", "true")),
		"read-only|standby": toReader,
		"prefer-standby":    toReaderOrWriter,
	})},
}}

// libpqPostgres holds the rest, but for what pgx reads by itself, and
// tcp_user_timeout, which is also a variable of the server.
var libpqPostgres = table{dsn.Postgres, []row{
	{"fallback_application_name", func(t *translation, o option) error {
		t.fallbacks.Set("application_name", o.value)
		return nil
	}},
	{"client_encoding", byValue(cases{"auto": alreadySo, otherwise: pass})},
	{"keepalives", onOff(alreadySo, ignoreKeepAlive)},
	{"keepalives_idle keepalives_interval keepalives_count", ignoreSocket},
	{"load_balance_hosts", byValue(cases{"disable": alreadySo, "random": ignoreBalancing})},
	{"hostaddr", refuse("a host cannot have both a name and an address; keep one of host and hostaddr, or use pool.WithDialer")},

	{"requiressl", onOff(atLeast("require"), alreadySo)},
	{"sslcompression", onOff(ignore("Go's TLS does not compress"), alreadySo)},
	{"ssl_min_protocol_version", byValue(cases{"TLSv1|TLSv1.1|TLSv1.2|": alreadySo, otherwise: refuseTLS})},
	{"ssl_max_protocol_version", byValue(cases{"TLSv1.3|": alreadySo, otherwise: refuseTLS})},
	{"sslcrl sslcrldir sslkeylogfile", refuseTLS},
	{"gssencmode", byValue(cases{
		"disable":      alreadySo,
		"allow|prefer": ignore("pgx has no GSSAPI encryption; sslmode decides on TLS"),
		"require":      refuse("pgx has no GSSAPI encryption; encrypt with sslmode=verify-full instead"),
	})},
	{"gsslib", ignore("pgx uses the GSSAPI provider that the program registers")},
	{"gssdelegation", onOff(refuseLogin, alreadySo)},
	{"requirepeer scram_client_key scram_server_key oauth_issuer oauth_client_id oauth_client_secret oauth_scope", refuseLogin},
}}
