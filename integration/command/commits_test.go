package command

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

func TestCheckSaysWhetherExactlyOnceHasItsTable(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		c, d := s.Start(t, testdb.Options{}), newDesk(t)
		admin := func(statement string) error {
			_, err := c.Nodes[0].Admin().ExecContext(h.Context(t), statement)
			return err
		}
		d.configure(c.URL())
		_, stderr := d.run(3, "commits", "schema", "standfast.yaml")
		assert.Contains(t, stderr, "no alias in standfast.yaml has exactly_once")

		d.write("standfast.yaml", fmt.Sprintf("pools: {main: {url: %q, commit_table: marks}}\naliases: {Orders: {pool: main, exactly_once: true}}\naudit: {alias: Orders, loggers: {A: {}}}", c.URL()))
		d.run(0, "check", "--strict")
		require.ErrorContains(t, admin("select 1 from marks"), "exist")

		require.NoError(t, admin(s.Pick("revoke create on schema public from app, public", "revoke create on shop.* from app")))
		stdout, _ := d.run(1, "check")
		assert.Regexp(t, "Orders .* needs the table marks.*CREATE TABLE IF NOT EXISTS .marks.", stdout)

		ddl, _ := d.run(0, "commits", "schema")
		require.NoError(t, admin(ddl))
		d.run(0, "check")

		d.write("standfast.yaml", fmt.Sprintf("pools: {main: {url: %q, commit_table: more}}\naliases: {Orders: {pool: main, transaction_replay: true}}", c.URL()))
		d.run(1, "check")
		ddl, _ = d.run(0, "commits", "schema")
		assert.Contains(t, ddl, "more")

		ddl, _ = d.run(0, "commits", "schema", "--engine", string(s.Engine))
		assert.Contains(t, ddl, "standfast_commits")
		d.run(2, "commits", "schema", "--table", "a;b")
	})
}
