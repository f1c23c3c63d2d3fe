package harness

import (
	"context"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/audit"
)

// Audit returns a logger on an alias. It makes no retry, and is closed with the test.
func (s *Service) Audit(aliasName string) *audit.Logger {
	s.t.Helper()
	trail, err := audit.Open(s.Registry, alias.Audit{
		Alias: aliasName, FailedDir: s.t.TempDir(), WriteTimeout: Patience,
		Loggers: map[string]alias.Logger{"Security": {MaxRetries: new(0)}},
	})
	require.NoError(s.t, err)
	s.t.Cleanup(func() { assert.NoError(s.t, trail.Close(context.Background())) })
	logger, err := trail.Logger("Security")
	require.NoError(s.t, err)
	return logger
}
