package auditlog

import (
	"errors"
	"log/slog"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

func TestNestedErrorsAreStoredAsText(t *testing.T) {
	onBoth(t, testdb.Options{}, func(s *site) {
		v, errs := s.open(), []error{errors.New("no")}
		v.write(s.Context(), audit.Entry{Action: "entry", Details: map[string]any{"level": "INFO", "g": map[string]any{"errs": errs}}})
		slog.New(v.log.Handler(nil)).Info("slog", slog.Group("g", "errs", errs))
		for _, action := range []string{"entry", "slog"} {
			var details string
			require.NoError(s, s.node.Admin().QueryRowContext(s.Context(), "SELECT details FROM audit_log WHERE action = '"+action+"'").Scan(&details))
			require.JSONEq(s, `{"level": "INFO", "g": {"errs": ["no"]}}`, details)
		}
	})
}
