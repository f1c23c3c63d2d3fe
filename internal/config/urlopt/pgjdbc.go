package urlopt

import "github.com/standfast-db/standfast/internal/dsn"

// pgJDBC is PostgreSQL's driver for Java. Its connectTimeout, gssEncMode and
// gsslib are libpq's, and awsWrappers has what it shares with Connector/J.
var pgJDBC = table{dsn.Postgres, []row{
	{"ApplicationName", rename("application_name")},
	{"currentSchema", rename("search_path")},
	{"kerberosServerName", rename("krbsrvname")},
	{"targetServerType", byValue(cases{
		"any":                         anyHost,
		"primary|master":              toWriter,
		"secondary|slave":             toReader,
		"preferSecondary|preferSlave": toReaderOrWriter,
		"preferPrimary":               refuse("no mode prefers the writer and falls back to a reader; write primary, and give reads an alias with the mode reader-or-writer"),
	})},
	{"loadBalanceHosts hostRecheckSeconds", ignoreBalancing},
	{"prepareThreshold preparedStatementCacheQueries", byValue(cases{"0": unnamedStatements, otherwise: ignoreStatements})},
	{"preparedStatementCacheSizeMiB", ignoreStatements},
	{"preferQueryMode", byValue(cases{"simple": driverOption("default_query_exec_mode", "simple_protocol"), otherwise: ignoreStatements})},
	{"protocolVersion", byValue(cases{"3|3.0": alreadySo, "3.2": rename("max_protocol_version")})},
	{"readOnly", onOff(refuse("it would let writes through here; use the mode strict-reader, or a user who may only read"), alreadySo)},
	{"autosave", byValue(cases{"never": alreadySo, otherwise: ignore("an error ends its transaction, unless the program has set a savepoint")})},
	{"charSet", encoding},
	{"queryTimeout cancelSignalTimeout sslResponseTimeout gssResponseTimeout", ignoreCallLimit},
	{"tcpNoDelay sendBufferSize maxSendBufferSize receiveBufferSize", ignoreSocket},
	{"socketFactory socketFactoryArg", refuseDialer},

	{"ssl", sslSwitch(cases{on + "|": postgresSSL, off: switchTo("prefer")})},
	{"sslNegotiation", rename("sslnegotiation")},
	{"channelBinding", rename("channel_binding")},
	{"requireAuth", rename("require_auth")},
	{"sslfactory", byValue(cases{
		"org.postgresql.ssl.LibPQFactory":          alreadySo,
		"org.postgresql.ssl.DefaultJavaSSLFactory": atLeast("verify-full"),
		"org.postgresql.ssl.NonValidatingFactory":  ignore("sslmode decides; write sslmode=require for TLS that verifies nothing"),
		otherwise: refuseTLS,
	})},
	{"sslfactoryarg sslhostnameverifier sslpasswordcallback", refuseTLS},
	{"authenticationPluginClassName scramMaxIterations", refuseLogin},
	{"logServerErrorDetail", onOff(alreadySo, refuse("pgx's errors always carry the server's detail, though their text leaves it out; remove it"))},

	{`adaptiveFetch adaptiveFetchMaximum adaptiveFetchMinimum allowEncodingChanges assumeMinServerVersion
		binaryTransfer binaryTransferDisable binaryTransferEnable classLoaderStrategy cleanupSavepoints
		connectExecutor connectExecutorArg convertBooleanToNumeric databaseMetadataCacheFields
		databaseMetadataCacheFieldsMiB defaultRowFetchSize disableColumnSanitiser escapeSyntaxCallMode
		groupStartupParameters gssUseDefaultCreds hideUnprivilegedObjects jaasApplicationName jaasLogin
		loggerFile loggerLevel logUnclosedConnections maxResultBuffer quoteReturningIdentifiers readOnlyMode
		reWriteBatchedInserts reWriteBatchedInsertsSize sspiServiceClass stringtype unknownLength useSpnego
		xmlFactoryFactory`, ignoreJava},
}}

// postgresSSL is for ssl=true, and for ssl with no value, which pgJDBC takes as true. Only
// pgJDBC lets sslmode=prefer beside it fall back to plain text; node-postgres does not.
func postgresSSL(t *translation, o option) error {
	if t.origin.JDBC {
		return switchTo("verify-full")(t, o)
	}
	return both(switchTo("verify-full"), unlessOff("require"))(t, o)
}
