package urlopt

import (
	"errors"
	"regexp"
	"strings"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
)

// connectorJ is MySQL's driver for Java. Its maxAllowedPacket and
// connectionAttributes are the Go driver's too.
var connectorJ = table{dsn.MySQL, []row{
	{"connectTimeout", setting("connect_timeout", "ms")},
	{"allowMultiQueries", renameSwitch("multiStatements")},
	{"useCompression", renameSwitch("compress")},
	{"tinyInt1isBit", renameSwitch("tinyInt1IsBool")},
	{"useAffectedRows", onOff(driverOption("clientFoundRows", "false"), driverOption("clientFoundRows", "true"))},
	{"connectionCollation", rename("collation")},
	{"characterEncoding characterSetResults", encoding},
	{"useUnicode", alreadySo},
	{"connectionTimeZone serverTimezone", timeZone},
	{"forceConnectionTimeZoneToSession", onOff(refuse("name the session's zone yourself, as in time_zone='UTC'"), alreadySo)},
	{"sessionVariables", sessionVariables},
	{"createDatabaseIfNotExist", onOff(ignore("the database must exist"), alreadySo)},
	{"allowLoadLocalInfile allowUrlInLocalInfile allowLoadLocalInfileInPath", localFiles},
	{"cachePrepStmts prepStmtCacheSize prepStmtCacheSqlLimit useServerPrepStmts", ignoreStatements},
	{"tcpNoDelay tcpRcvBuf tcpSndBuf tcpTrafficClass", ignoreSocket},
	{`autoReconnect autoReconnectForPools failOverReadOnly initialTimeout maxReconnects queriesBeforeRetryMaster
		queriesBeforeRetrySource reconnectAtTxEnd retriesAllDown secondsBeforeRetryMaster secondsBeforeRetrySource
		selfDestructOnPingMaxOperations selfDestructOnPingSecondsLifetime`, ignoreReconnect},
	{`allowMasterDownConnections allowReplicaDownConnections allowSlaveDownConnections allowSourceDownConnections
		ha.enableJMX ha.loadBalanceStrategy loadBalanceAutoCommitStatementRegex loadBalanceAutoCommitStatementThreshold
		loadBalanceBlacklistTimeout loadBalanceBlocklistTimeout loadBalanceConnectionGroup loadBalanceExceptionChecker
		loadBalanceHostRemovalGracePeriod loadBalancePingTimeout loadBalanceSQLExceptionSubclassFailover
		loadBalanceSQLStateFailover loadBalanceStrategy loadBalanceValidateConnectionOnSwapServer readFromMasterWhenNoSlaves
		readFromSourceWhenNoReplicas replicationConnectionGroup serverAffinityOrder`, ignoreBalancing},
	{"socketFactory socksProxyHost socksProxyPort socksProxyRemoteDns localSocketAddress", refuseDialer},
	{"dnsSrv", onOff(refuse("SRV records are not read; list the hosts"), alreadySo)},

	{"useSSL", sslSwitch(cases{
		on:  byConnector(switchTo("require"), mariaDBSSL),
		"":  byConnector(switchTo("verify-full"), mariaDBSSL),
		off: switchTo("disable"),
	})},
	{"requireSSL", onOff(atLeast("require"), alreadySo)},
	{"verifyServerCertificate", onOff(atLeast("verify-ca"), alreadySo)},
	// Only TLS keeps the Go driver from asking the server for its key.
	{"allowPublicKeyRetrieval", onOff(alreadySo, atLeast("require"))},
	{"tlsVersions enabledTLSProtocols", tlsVersions},
	{"tlsCiphersuites enabledSSLCipherSuites serverRSAPublicKeyFile fipsCompliantJsse sslContextProvider", refuseTLS},
	{"fallbackToSystemTrustStore", onOff(alreadySo, refuseKeyStore)},
	{`clientCertificateKeyStorePassword clientCertificateKeyStoreType clientCertificateKeyStoreUrl keyManagerFactoryProvider
		keyStoreProvider trustCertificateKeyStorePassword trustCertificateKeyStoreType trustCertificateKeyStoreUrl
		trustManagerFactoryProvider`, refuseKeyStore},
	{`authenticationFidoCallbackHandler authenticationPlugins authenticationWebAuthnCallbackHandler defaultAuthenticationPlugin
		disabledAuthenticationPlugins ldapServerHostname ociConfigFile ociConfigProfile password1 password2 password3`, refuseLogin},
	{"paranoid", onOff(refuse("errors here name hosts and users, though never a password; remove it"), alreadySo)},

	{`allowNanAndInf alwaysSendSetIsolation autoClosePStmtStreams autoDeserialize autoGenerateTestcaseScript autoSlowLog
		blobsAreStrings blobSendChunkSize cacheCallableStmts cacheDefaultTimeZone cacheResultSetMetadata
		cacheServerConfiguration callableStmtCacheSize clientInfoProvider clobberStreamingResults clobCharacterEncoding
		compensateOnDuplicateKeyUpdateCounts connectionLifecycleInterceptors continueBatchOnError customCharsetMapping
		databaseTerm defaultFetchSize detectCustomCollations disconnectOnExpiredPasswords dontCheckOnDuplicateKeyUpdateInSQL
		dontTrackOpenResources dumpQueriesOnException elideSetAutoCommits emptyStringsConvertToZero emulateLocators
		emulateUnsupportedPstmts enableEscapeProcessing enablePacketDebug enableQueryTimeouts exceptionInterceptors
		explainSlowQueries fallbackToSystemKeyStore functionsNeverReturnBlobs gatherPerfMetrics generateSimpleParameterMetadata
		getProceduresReturnsFunctions holdResultsOpenOverStatementClose ignoreNonTxTables
		includeInnodbStatusInDeadlockExceptions includeThreadDumpInDeadlockExceptions includeThreadNamesAsStatementComment
		interactiveClient jdbcCompliantTruncation largeRowSizeThreshold locatorFetchBufferSize logger logSlowQueries
		logXaCommands maintainTimeStats maxQuerySizeToLog maxRows metadataCacheSize netTimeoutForStreamingResults
		noAccessToProcedureBodies noDatetimeStringSync nullCatalogMeansCurrent nullDatabaseMeansCurrent openTelemetry
		overrideSupportsIntegrityEnhancementFacility packetDebugBufferSize padCharsWithSpace parseInfoCacheFactory
		passwordCharacterEncoding pedantic pinGlobalTxToPhysicalConnection populateInsertRowWithDefaultValues
		preserveInstants processEscapeCodesForPrepStmts profilerEventHandler profileSQL propertiesTransform
		queryInfoCacheFactory queryInterceptors queryTimeoutKillsConnection readOnlyPropagatesToServer
		reportMetricsIntervalMillis resourceId resultSetSizeThreshold rewriteBatchedStatements rollbackOnPooledClose
		scrollTolerantForwardOnly sendFractionalSeconds sendFractionalSecondsForTime serverConfigCacheFactory
		slowQueryThresholdMillis slowQueryThresholdNanos statementInterceptors strictUpdates traceProtocol trackSessionState
		transformedBitIsBoolean treatMysqlDatetimeAsTimestamp treatUtilDateAsTimestamp ultraDevHack useColumnNamesInFindColumn
		useConfigs useCursorFetch useHostsInPrivileges useInformationSchema useJDBCCompliantTimezoneShift useLegacyDatetimeCode
		useLocalSessionState useLocalTransactionState useNanosForElapsedTime useOldAliasMetadataBehavior
		useOnlyServerErrorMessages useReadAheadInput useStreamLengthsInPrepStmts useTimezone useUnbufferedInput
		useUsageAdvisor yearIsDateType zeroDateTimeBehavior`, ignoreJava},
}}

var localFiles = byValue(cases{off: alreadySo, otherwise: ignore("the Go driver sends only the files that the program registers, or any with allowAllFiles=true")})

// wholeHours matches an offset such as GMT+8 or -03:00. An unescaped "+" has become a space.
var wholeHours = regexp.MustCompile(`^(?i:GMT|UTC)?([+ -])0?(\d{1,2})(?::?00)?$`)

// timeZone is for the zone in which the client reads and writes times, which is the Go driver's loc.
func timeZone(t *translation, o option) error {
	zone := o.value
	switch offset := wholeHours.FindStringSubmatch(zone); {
	case fold(zone) == "server" || fold(zone) == "auto":
		return errors.New("the Go driver does not ask the server for its zone; name the zone, as in Europe/Paris")
	case fold(zone) == "local":
		zone = "Local"
	case fold(zone) == "z" || fold(zone) == "utc":
		zone = "UTC"
	case offset != nil && offset[1] == "-": // the zones under Etc have the opposite sign
		zone = "Etc/GMT+" + offset[2]
	case offset != nil:
		zone = "Etc/GMT-" + offset[2]
	}
	if _, err := time.LoadLocation(zone); err != nil {
		return errors.New("the time zone is unknown on this machine; write a name such as UTC or Europe/Paris")
	}
	return t.setDriver("loc", zone)
}

// assignment matches the first name=value of a list. A comma inside quotes, or
// inside up to two pairs of brackets, is part of the value.
var assignment = regexp.MustCompile(`^\s*([@\w.]+)\s*=((?:'[^']*'|"[^"]*"|\((?:[^()]|\([^()]*\))*\)|[^,;'"()])+)(?:[,;]|$)`)

// sessionVariables hands each variable to the Go driver, which sets it after the login.
func sessionVariables(t *translation, o option) error {
	for rest := o.value; strings.TrimSpace(rest) != ""; {
		pair := assignment.FindStringSubmatch(rest)
		if pair == nil {
			return errors.New("it is not a list of name=value with commas between them")
		}
		if err := t.setDriver(strings.TrimPrefix(pair[1], "@@"), strings.TrimSpace(pair[2])); err != nil {
			return err
		}
		rest = rest[len(pair[0]):]
	}
	return nil
}
