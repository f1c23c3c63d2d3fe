package compat

import (
	"net/url"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
)

// Each option must give the same pool as its keys do.
func TestOtherClientsOptionsThatAreSettings(t *testing.T) {
	for _, c := range []struct{ url, option, keys string }{
		{postgresURL, "pool_min_idle_conns=7", "min_conns: 7"},

		// pgJDBC and MariaDB's connector.
		{postgresURL, "targetServerType=primary", "failover: {mode: strict-writer}"},
		{postgresURL, "targetServerType=master", "failover: {mode: strict-writer}"},
		{postgresURL, "targetServerType=secondary", "failover: {mode: strict-reader}"},
		{postgresURL, "targetServerType=slave", "failover: {mode: strict-reader}"},
		{postgresURL, "targetServerType=preferSecondary", "failover: {mode: reader-or-writer}"},
		{postgresURL, "targetServerType=preferSlave", "failover: {mode: reader-or-writer}"},
		{postgresURL, "targetServerType=any", ""},
		{mysqlURL, "maxPoolSize=7", "max_conns: 7"},
		{mysqlURL, "minPoolSize=7", "min_conns: 7"},
		{mysqlURL, "maxIdleTime=7", "idle_timeout: 7s"},

		// Prisma.
		{postgresURL, "connection_limit=7", "max_conns: 7"},
		{postgresURL, "connection_limit=0", ""},
		{postgresURL, "pool_timeout=7", "acquire_timeout: 7s"},
		{postgresURL, "max_connection_lifetime=7", "max_lifetime: 7s"},
		{postgresURL, "max_idle_connection_lifetime=7", "idle_timeout: 7s"},
		{mysqlURL, "connection_limit=7", "max_conns: 7"},
		{mysqlURL, "statement_cache_size=7", "statement_cache: 7"},

		// Rails, SQLAlchemy and Node.
		{postgresURL, "pool=7", "max_conns: 7"},
		{postgresURL, "pool_size=7", "max_conns: 7"},
		{postgresURL, "checkout_timeout=7", "acquire_timeout: 7s"},
		{mysqlURL, "connectionLimit=7", "max_conns: 7"},

		// The AWS wrapper for Python.
		{postgresURL, "failover_reader_host_selector_strategy=round_robin", "failover: {reader_strategy: round-robin}"},
		{postgresURL, "enable_connect_failover=false", "failover: {connect_failover: false}"},
		{postgresURL, "cluster_instance_host_pattern=?.db.example", "topology: {host_pattern: '?.db.example'}"},
		{postgresURL, "cluster_topology_high_refresh_rate_ms=7", "topology: {high_refresh: 7ms}"},
		{postgresURL, "enable_green_node_replacement=false", "topology: {green_node_replacement: false}"},
		{postgresURL, "failure_detection_enabled=false", "efm: {enabled: false}"},
		{postgresURL, "failure_detection_count=7", "efm: {count: 7}"},
	} {
		t.Run(c.option, func(t *testing.T) {
			assert.Equal(t, resolvedPool(t, c.url, c.keys), resolvedPool(t, c.url+"?"+c.option, ""))
		})
	}
}

// Each option must be accepted and translated, as the driver would take its name for a
// variable of the server. What it becomes is left open, so TLS may get stricter.
func TestOtherClientsOptionsAreStillKnown(t *testing.T) {
	for base, options := range map[string]string{
		postgresURL: `
			fallback_application_name=shop client_encoding=auto keepalives=0 keepalives=1 load_balance_hosts=random
			load_balance_hosts=disable gssencmode=disable gssencmode=allow gssencmode=prefer gssdelegation=0
			kerberosServerName=postgres channelBinding=prefer requireAuth=scram-sha-256 protocolVersion=3
			protocolVersion=3.2 prepareThreshold=0 preparedStatementCacheQueries=0 preferQueryMode=simple
			readOnly=false logServerErrorDetail=true autosave=never
			schema=sales pgbouncer=true pgbouncer=false statement_cache_size=7 statement_cache_size=0
			prepared_statements=false prepared_statements=true encoding=unicode

			ssl-mode=REQUIRED ssl_mode=no-verify requiressl=1 requiressl=0 sslcompression=1 sslcompression=0
			ssl_min_protocol_version=TLSv1.2 ssl_max_protocol_version=TLSv1.3 sslNegotiation=postgres
			sslfactory=org.postgresql.ssl.DefaultJavaSSLFactory sslfactory=org.postgresql.ssl.LibPQFactory
			sslfactory=org.postgresql.ssl.NonValidatingFactory sslaccept=strict sslaccept=accept_invalid_certs`,
		mysqlURL: `
			allowMultiQueries=true useCompression=true tinyInt1isBit=false useAffectedRows=true
			connectionCollation=utf8mb4_bin serverTimezone=UTC connectionTimeZone=LOCAL sessionVariables=wait_timeout%3D7
			characterEncoding=UTF-8 forceConnectionTimeZoneToSession=false createDatabaseIfNotExist=true dnsSrv=false
			paranoid=false pool=true multipleStatements=true timezone=Z encoding=utf8

			ssl-mode=VERIFY_IDENTITY ssl=true ssl=false requireSSL=true requireSSL=false verifyServerCertificate=true
			verifyServerCertificate=false allowPublicKeyRetrieval=true allowPublicKeyRetrieval=false
			trustServerCertificate=true trustServerCertificate=false disableSslHostnameVerification=true
			disableSslHostnameVerification=false fallbackToSystemTrustStore=true tlsVersions=TLSv1.2,TLSv1.3
			enabledTLSProtocols=TLSv1.2 enabledSslProtocolSuites=TLSv1.2 serverSslCert=ca.pem sslaccept=strict
			sslaccept=accept_invalid_certs ssl_verify_cert=true ssl_verify_identity=true ssl_check_hostname=true
			ssl_ca=ca.pem ssl-ca=ca.pem sslca=ca.pem ssl_cert=app.pem ssl-cert=app.pem ssl_key=app.key ssl-key=app.key`,
	} {
		for option := range strings.FieldsSeq(options) {
			name, _, _ := strings.Cut(option, "=")
			assert.NotContains(t, driverOptions(t, base+"?"+option), name)
		}
	}
}

func TestIgnoredOptionsAreStillKnown(t *testing.T) {
	for base, file := range map[string]string{postgresURL: "ignored_postgres.txt", mysqlURL: "ignored_mysql.txt"} {
		_, names, _ := strings.Cut(fixture(t, file), "\n") // the first line is a comment
		require.NotEmpty(t, names)
		for name := range strings.FieldsSeq(names) {
			assert.NotContains(t, driverOptions(t, base+"?"+name+"=1"), name)
		}
	}
}

// driverOptions returns the options that the pool leaves to the driver.
func driverOptions(t *testing.T, text string) url.Values {
	t.Helper()
	source, err := dsn.Parse(resolvedPool(t, text, "").URL)
	require.NoError(t, err)
	return source.Options
}
