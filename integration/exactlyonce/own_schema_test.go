package exactlyonce

import (
	"cmp"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/pool"
)

func TestMigrationThatReplacesItsSchemaBesideAnotherCommitTable(t *testing.T) {
	r := onPgx(t)
	const schema = `"it's \ 100%s"`
	ddl, err := pool.CommitSchema("postgres", "other.standfast_commits")
	require.NoError(t, err)
	r.admin(t, 0, "create schema other; "+ddl+"; grant create on database shop to app; create schema "+schema+" authorization app")
	r.admin(t, 0, "alter role app set search_path = "+schema+", public")
	_, v := r.serve(t, alias.Pool{})
	ctx := h.Context(t)

	for _, removal := range []string{"drop schema " + schema + " cascade", "alter schema " + schema + " rename to former"} {
		id, runs := r.id(), 0
		require.NoError(t, v.InTx(ctx, func(tx h.Caller) error {
			runs++
			return cmp.Or(tx.Exec(ctx, removal), tx.Exec(ctx, "create schema "+schema), tx.Exec(ctx, addHit, id))
		}), removal)
		assert.Equal(t, 1, runs, removal)
		assert.Equal(t, 1, r.hits(t, 0, id), removal)

		id, lost := r.id(), loseReply(r.proxy, isCommit, nil)
		require.NoError(t, v.InTx(ctx, func(tx h.Caller) error {
			return cmp.Or(tx.Exec(ctx, "set local work_mem = '5MB'"), tx.Exec(ctx, addHit, id))
		}), "the new schema gets a table, and a transaction that asks for it finds it")
		assert.True(t, lost())
		assert.Equal(t, 1, r.hits(t, 0, id))
	}
}
