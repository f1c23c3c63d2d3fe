package auditsql

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
)

// The inserts are tested on real servers, in integration/auditlog.

func TestNamesAreQuotedOrRefused(t *testing.T) {
	for engine, want := range map[dsn.Engine]string{dsn.Postgres: ` "audit"."order" (`, dsn.MySQL: " `Audit`.`Order` ("} {
		table, err := New(engine, "Audit.Order")
		require.NoError(t, err)
		require.Contains(t, table.DDL(), want)
		for _, name := range []string{"", "a.", "a.b.c", "a b", `a"`, "a`", "a;", "a\n", strings.Repeat("a", 64)} {
			_, err := New(engine, name)
			require.ErrorContains(t, err, "want name or schema.name", "%q", name)
		}
	}
	_, err := New("oracle", "audit_log")
	require.ErrorContains(t, err, `engine "oracle"`)
}
