package visibility

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/status"
)

func TestTroubleInTheAuditFolderIsShown(t *testing.T) {
	harness.Engines(t, func(t *testing.T, s harness.Suite) {
		dir := t.TempDir()
		for name, content := range map[string][]byte{
			"RejectedAudit_a.log": []byte("{}\n{}\n"), "RejectedAudit_b.log.1": []byte("{}\n"), "DamagedAudit_c.log": make([]byte, 1<<20),
		} {
			require.NoError(t, os.WriteFile(filepath.Join(dir, name), content, 0o600))
		}
		svc := s.Open(t, harness.Config(alias.Pool{URL: s.Start(t, testdb.Options{}).URL()}))
		trail, err := audit.Open(svc.Registry, alias.Audit{Alias: "Fast", FailedDir: dir, MaxDirMB: 1})
		require.NoError(t, err)
		t.Cleanup(func() { assert.NoError(t, trail.Close(context.Background())) })
		web, g := site{t, status.Handler(svc.Registry, trail)}, register(t, svc, trail)

		assert.Regexp(t, "level=ERROR .*set aside.* rejected=3 damaged=1", svc.Log())
		assert.Regexp(t, "level=ERROR .*has reached its cap", svc.Log())
		assert.Contains(t, web.body("/"), "has set aside 4 entries")
		assert.Regexp(t, "has no file to fall back on.*the folder has reached its cap", web.body("/"))
		assert.Equal(t, []any{3.0}, web.leaves()["audit.rejected"])
		assert.Len(t, web.leaves()["audit.folder_problem"], 1)
		g.is(3, "standfast.audit.rejected")
		g.is(1, "standfast.audit.damaged")
		g.is(0, "standfast.audit.folder_writable")

		require.NoError(t, os.RemoveAll(dir))
		harness.Eventually(t, "the page is green", func() bool { return strings.Contains(web.body("/"), "<h1>Every alias is ready</h1>") })
		g.is(0, "standfast.audit.rejected")
		g.is(1, "standfast.audit.folder_writable")
	})
}
