package urlopt

import (
	"slices"
	"strings"

	"github.com/standfast-db/standfast/internal/dsn"
)

// mariaDBConnector holds the common options that MariaDB's driver for Java adds to Connector/J's.
var mariaDBConnector = table{dsn.MySQL, []row{
	{"maxPoolSize", setting("max_conns", "")},
	{"minPoolSize", setting("min_conns", "")},
	{"maxIdleTime", setting("idle_timeout", "s")},
	{"allowLocalInfile", localFiles},
	{"tcpKeepIdle tcpKeepCount tcpKeepInterval tcpAbortiveClose", ignoreSocket},
	{"poolValidMinDelay", ignoreUpkeep},
	{"transactionReplay transactionReplaySize", ignore("set the alias's transaction_replay")},
	{"galeraAllowedState", ignore("the monitor reads each Galera node's state; see topology.multi_writer")},
	{"initSql", refuse("statements in a connection string are not run; use pool.WithConnectHook")},
	{"transactionIsolation", refuse("write the server's own variable, as in tx_isolation='READ-COMMITTED', or transaction_isolation on MySQL")},
	{"localSocket", refuse("write socket=/path")},

	{"serverSslCert", rename("sslrootcert")},
	{"trustServerCertificate", onOff(alreadySo, atLeast("verify-full"))},
	{"disableSslHostnameVerification", onOff(noNameCheck, atLeast("verify-full"))},
	{"enabledSslProtocolSuites", tlsVersions},
	{"keyStore keyStorePassword keyStoreType keyPassword trustStore trustStorePassword trustStoreType", refuseKeyStore},
	{"credentialType restrictedAuth", refuseLogin},

	{`disablePipeline permitMysqlScheme poolName registerJmxPool returnMultiValuesGeneratedIds useBatchMultiSend
		useBulkStmts useBulkStmtsForInserts useMysqlMetadata usePipelineAuth useResetConnection`, ignoreJava},
}}

// byConnector picks a rule for useSSL, which both Java drivers have. MariaDB's also takes
// jdbc:mysql URLs, where its spelling useSsl or an option of its own gives it away.
func byConnector(mysql, mariaDB rule) rule {
	return func(t *translation, o option) error {
		onlyMariaDBs := func(other option) bool { return other.name == "useSsl" || mariaDBConnector.has(other.name) }
		if strings.HasPrefix(t.origin.Scheme, "mariadb") || slices.ContainsFunc(t.inForce(), onlyMariaDBs) {
			return mariaDB(t, o)
		}
		return mysql(t, o)
	}
}

// mariaDBSSL is useSsl=true in MariaDB's driver. That verifies the certificate and the
// host's name unless an option turns a check off, and does so whatever sslMode says.
func mariaDBSSL(t *translation, o option) error {
	mode := "verify-full"
	if trust, _ := t.lookup("trustServerCertificate"); isOn(trust) {
		mode = "require"
	} else if anyName, _ := t.lookup("disableSslHostnameVerification"); isOn(anyName) {
		mode = "verify-ca"
	}
	return turnOn(mode)(t, o)
}

// noNameCheck is for disableSslHostnameVerification=true, which counts only beside useSsl.
func noNameCheck(t *translation, o option) error {
	if t.has("useSsl") {
		return nil
	}
	return ignore("sslmode decides; verify-ca checks no name")(t, o)
}
