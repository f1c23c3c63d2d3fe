package alias

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
)

// sslModeOf returns the sslmode that the driver gets from a resolved pool's URL.
func sslModeOf(t *testing.T, p Pool) string {
	t.Helper()
	source, err := dsn.Parse(p.URL)
	require.NoError(t, err)
	return source.Options.Get("sslmode")
}

func TestTLSIsNoWeakerThanInTheStringsOwnClient(t *testing.T) {
	for url, want := range map[string]string{
		"jdbc:mariadb://db?useSsl=true":                                     "verify-full",
		"jdbc:mariadb://db?useSSL=1":                                        "verify-full",
		"jdbc:aws-wrapper:mariadb://db?useSSL=true":                         "verify-full",
		"mariadb://db?useSSL=true&verifyServerCertificate=false":            "verify-full",
		"jdbc:mariadb://db?useSsl=true&sslMode=trust":                       "verify-full",
		"jdbc:mariadb://db?useSsl=&sslMode=trust":                           "verify-full",
		"jdbc:mariadb://db?useSsl=true&disableSslHostnameVerification=true": "verify-ca",
		"jdbc:mariadb://db?useSsl=true&trustServerCertificate=true":         "require",
		"jdbc:mariadb://db?useSsl=false":                                    "disable",
		"jdbc:mysql://db?useSsl=true":                                       "verify-full",
		"jdbc:mysql://db?useSSL=true&serverSslCert=ca.pem":                  "verify-full",
		"jdbc:mysql://db?useSSL=true&permitMysqlScheme=true":                "verify-full",
		"jdbc:mysql://db?useSSL=true":                                       "require",

		"jdbc:postgresql://db?ssl=":                    "verify-full",
		"jdbc:postgresql://db?ssl=&sslmode=require":    "require",
		"jdbc:postgresql://db?ssl=true&sslmode=prefer": "prefer",
		"postgres://db?ssl=":                           "verify-full",
		"postgres://db?ssl=true&sslmode=":              "verify-full",
		"postgres://db?sslmode=prefer&ssl=true":        "require",

		"postgres://db?uselibpqcompat=false&sslmode=require":   "verify-full",
		"postgres://db?uselibpqcompat=false&sslmode=no-verify": "require",
		"postgres://db?uselibpqcompat=false&sslmode=disable":   "disable",
		"postgres://db?uselibpqcompat=true&sslmode=prefer":     "require",
		"postgres://db?uselibpqcompat=true&sslmode=require":    "require",
		"postgres://db?uselibpqcompat=true&sslrootcert=ca.pem": "verify-full",
		"postgres://db?uselibpqcompat=true":                    "",

		"mysql://db?sslaccept=accept_invalid_certs&sslmode=prefer":   "require",
		"mysql+pymysql://db?ssl_check_hostname=false":                "require",
		"mysql+pymysql://db?ssl_verify_cert=false":                   "require",
		"mysql+pymysql://db?ssl_verify_cert=false&ssl_mode=DISABLED": "disable",
		"mysql+pymysql://db?ssl=false&ssl_ca=ca.pem":                 "", // the certificate implies verify-full
	} {
		got, _ := resolveWarned(t, Pool{URL: url})
		assert.Equal(t, want, sslModeOf(t, got), url)
	}
	_, err := resolvePool(Pool{URL: "jdbc:mariadb://db?useSsl=true&sslMode=disable"})
	assert.ErrorContains(t, err, "option useSsl: it needs TLS")
}

func TestDisableSslHostnameVerificationIsIgnoredOnlyWithoutUseSsl(t *testing.T) {
	const url = "jdbc:mariadb://db?disableSslHostnameVerification=true&"
	_, warnings := resolveWarned(t, Pool{URL: url + "useSsl=true"})
	assert.Empty(t, warnings)
	_, warnings = resolveWarned(t, Pool{URL: url + "sslMode=verify-full"})
	assert.Contains(t, warnings, "disableSslHostnameVerification is ignored")
}

func TestTheMonitorsSwitchesDoNotWeakenTLS(t *testing.T) {
	for url, want := range map[string]string{
		"jdbc:postgresql://db?sslmode=verify-full&monitoring-ssl=false":                  "verify-full",
		"jdbc:mysql://db?sslMode=VERIFY_IDENTITY&monitoring-useSSL=true":                 "verify-full",
		"jdbc:mysql://db?sslMode=REQUIRED&monitoring-useSSL=false":                       "require",
		"jdbc:mysql://db?verifyServerCertificate=true&monitoring-useSSL=true":            "verify-ca",
		"jdbc:mariadb://db?monitoring-useSSL=true":                                       "verify-full",
		"jdbc:mysql://db?disableSslHostnameVerification=true&monitoring-useSSL=true":     "verify-ca",
		"mysql://db?sslmode=require&monitoring.ssl_ca=a&monitoring.ssl_check_hostname=1": "verify-full",

		// These ask for less in so many words.
		"jdbc:mysql://db?useSSL=true&monitoring-useSSL=false":          "disable",
		"postgres://db?sslmode=verify-full&monitoring.sslmode=require": "require",
		"postgres://db?sslmode=verify-full&monitoring.ssl=require":     "require",
	} {
		got, _ := resolveWarned(t, Pool{URL: url})
		assert.Equal(t, want, got.Monitoring.Options["sslmode"], url)
	}
}
