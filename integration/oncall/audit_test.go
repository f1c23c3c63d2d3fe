package oncall

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/audit"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

func TestAuditFilesPileUp(t *testing.T) {
	onEngines(t, testdb.Options{}, func(t *testing.T, r *rig) {
		r.open(alias.Pool{})
		r.setAlias("Audit", alias.Alias{FailFast: true})
		var err error
		r.trail, err = audit.Open(r.Registry, alias.Audit{
			Alias: "Audit", FailedDir: t.TempDir(), WriteTimeout: h.Patience, ResendWindow: new(time.Duration),
			Loggers: map[string]alias.Logger{"Security": {MaxRetries: new(0)}},
		})
		require.NoError(t, err)
		defer func() { assert.NoError(t, r.trail.Close(context.Background())) }()
		security, err := r.trail.Logger("Security")
		require.NoError(t, err)
		log := func() { require.NoError(t, security.Log(h.Context(t), audit.Entry{Action: "login"})) }
		log()

		r.admin("alter table audit_log drop outcome")
		began := time.Now().Truncate(time.Second)
		log()
		log()
		r.awaitLine("waiting for replay", "2 entries", "outcome")
		assert.WithinRange(t, r.trail.Backlog().Since, began, time.Now())

		r.admin("alter table audit_log add outcome text")
		r.awaitGreen()
		assert.Equal(t, []int{3}, h.Column[int](t, r.primary, "select count(*) from audit_log"))
		h.Eventually(t, "nothing is left to tell", func() bool { return r.trail.Backlog() == audit.Backlog{} })
	})
}
