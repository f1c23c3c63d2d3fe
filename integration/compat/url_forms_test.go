package compat

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
)

// target returns where a connection string leads, without the driver's options.
func target(t *testing.T, url string) string {
	t.Helper()
	source, err := dsn.Parse(resolvedPool(t, url, "").URL)
	require.NoError(t, err)
	source.Options = nil
	return source.URL()
}

func TestURLSchemes(t *testing.T) {
	for want, schemes := range map[string][]string{
		postgresURL: {
			"postgres", "postgresql", "pgsql", "postgis", "pgx", "pgx5", "postgresql+psycopg",
			"jdbc:postgresql", "jdbc:aws-wrapper:postgresql",
		},
		mysqlURL: {
			"mysql", "mariadb", "mysql2", "trilogy", "mysql+pymysql",
			"jdbc:mysql", "jdbc:mariadb", "jdbc:aws-wrapper:mysql", "jdbc:aws-wrapper:mariadb",
		},
	} {
		_, rest, _ := strings.Cut(want, "://")
		for _, scheme := range schemes {
			t.Run(scheme, func(t *testing.T) { assert.Equal(t, want, target(t, scheme+"://"+rest)) })
		}
	}
}

func TestFormsOfAConnectionString(t *testing.T) {
	for text, want := range map[string]string{
		"host=127.0.0.1 port=5432 user=app dbname=shop":     postgresURL,
		"hostaddr=127.0.0.1 port=5432 user=app dbname=shop": postgresURL,
		"jdbc:postgresql://127.0.0.1/shop?user=app":         postgresURL,
		"app@tcp(127.0.0.1:3306)/shop":                      mysqlURL,
	} {
		assert.Equal(t, want, target(t, text), text)
	}
}

func TestHostAndPortFromTheEnvironment(t *testing.T) {
	services := filepath.Join(t.TempDir(), "services")
	require.NoError(t, os.WriteFile(services, []byte("[shop]\nhost=127.0.0.3\nport=5403\n"), 0o600))
	t.Setenv("PGSERVICEFILE", services)
	t.Setenv("PGSERVICE", "")
	t.Setenv("PGHOST", "127.0.0.2")
	t.Setenv("PGPORT", "5402")
	assert.Equal(t, "postgres://app@127.0.0.2:5402/shop", target(t, "user=app dbname=shop"))
	assert.Equal(t, "postgres://app@127.0.0.3:5403/shop", target(t, "user=app dbname=shop service=shop"))
	t.Setenv("PGSERVICE", "shop")
	assert.Equal(t, "postgres://app@127.0.0.3:5403/shop", target(t, "user=app dbname=shop"))
}
