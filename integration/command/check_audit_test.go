package command

import (
	"bytes"
	"compress/gzip"
	"os"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/audit"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/audit/spool"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

func TestCheckTestsTheAuditTrailAndStoresNothing(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		ctx, c, d := h.Context(t), s.Start(t, testdb.Options{}), newDesk(t)
		node := c.Nodes[0]
		admin := func(statements ...string) {
			for _, statement := range statements {
				_, err := node.Admin().ExecContext(ctx, statement)
				require.NoError(t, err, statement)
			}
		}
		warns := func(want string) {
			t.Helper()
			stdout, _ := d.run(1, "check", "--strict")
			assert.Regexp(t, "Warning: audit.*"+want, stdout)
		}
		d.configure(c.URL())
		d.run(0, "check", "--strict")
		left, err := os.ReadDir(d.dir)
		require.NoError(t, err)
		assert.Len(t, left, 1, "only the configuration")
		_, err = node.Admin().ExecContext(ctx, "SELECT 1 FROM audit_log")
		assert.ErrorContains(t, err, "exist")

		d.write("logs", "a file")
		warns("cannot write to the folder .*logs: not a directory")
		d.run(0, "check")
		d.run(0, "check", "--offline", "--strict")
		require.NoError(t, os.Remove(d.path("logs")))
		d.write("logs/RejectedAudit_a.log", "{}\n")
		warns("set aside")
		require.NoError(t, os.RemoveAll(d.path("logs")))

		user := "app"
		if s.Engine == dsn.Postgres {
			admin("REVOKE CREATE ON SCHEMA public FROM app, PUBLIC")
		} else {
			require.NoError(t, node.Admin().QueryRowContext(ctx, "SELECT concat('app@', quote(host)) FROM mysql.user WHERE user = 'app'").Scan(&user))
			admin("REVOKE CREATE ON shop.* FROM " + user)
		}
		warns("is missing and could not be made.*denied")

		ddl, err := audit.Schema(string(s.Engine), "audit_log")
		require.NoError(t, err)
		admin(ddl, s.Pick("REVOKE ALL ON audit_log FROM app", "REVOKE INSERT ON shop.* FROM "+user))
		warns("cannot be filled.*denied")
		admin("GRANT INSERT ON audit_log TO " + user)
		d.run(0, "check", "--strict")
		admin("ALTER TABLE audit_log ADD optional int, ADD preset int NOT NULL DEFAULT 0, ADD derived int GENERATED ALWAYS AS (preset + 1) STORED")
		d.run(0, "check", "--strict")
		admin("ALTER TABLE audit_log ADD extra int NOT NULL")
		warns("cannot be filled.*extra")
		admin("ALTER TABLE audit_log DROP extra", "ALTER TABLE audit_log DROP "+s.Pick("CONSTRAINT audit_log_pkey", "PRIMARY KEY"))
		warns("give it the primary key")
		assert.Zero(t, rows(t, node))
	})
}

func TestShowReadsARotatedFile(t *testing.T) {
	t.Parallel()
	d := newDesk(t)
	d.backlog(3, "u17")()
	path := d.files(spool.Failed)[0]
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, err = w.Write(data)
	require.NoError(t, err)
	require.NoError(t, w.Close())
	require.NoError(t, os.WriteFile(path+".1.gz", packed.Bytes(), 0o600))
	_, stderr := d.run(0, "audit", "show")
	assert.Contains(t, stderr, "6 entries in 2 files")
}
