package exactlyonce

import (
	"bytes"
	"cmp"
	"database/sql"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func (r *rig) revokeCreate(t *testing.T) {
	r.admin(t, 0, r.Pick("revoke create on schema public from app, public", "revoke create on shop.* from app"))
}

func TestUserWhoMayNotCreateTheTable(t *testing.T) {
	onViews(t, oneNode, func(t *testing.T, r *rig) {
		r.revokeCreate(t)
		svc, v := r.open(t, alias.Pool{CommitTable: "Marks"})
		ctx := h.Context(t)
		for _, err := range []error{svc.Test(ctx, "Once"), v.Exec(ctx, addHit, 1), transact(ctx, v.Begin, 1)} {
			require.ErrorContains(t, err, "exactly_once needs the table")
			assert.ErrorContains(t, err, "CREATE TABLE IF NOT EXISTS "+r.Pick(`"marks" (id uuid PRIMARY KEY, `, "`Marks` (id BINARY(16) "))
		}
		assert.Zero(t, r.hits(t, 0, 1))
		require.NoError(t, svc.Test(ctx, "Plain"))
		require.NoError(t, expect(1)(v.Int(ctx, "select id from counters")), "reads need no table")

		ddl, err := pool.CommitSchema(string(r.Suite.Engine), "Marks")
		require.NoError(t, err)
		r.admin(t, 0, ddl)
		require.NoError(t, svc.Test(ctx, "Once"))
		lost := loseReply(r.proxy, isCommit, nil)
		require.NoError(t, v.Exec(ctx, addHit, 1))
		assert.True(t, lost())
		assert.Equal(t, 1, r.hits(t, 0, 1))
	})
}

func TestTablesThatCannotServe(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		ctx := h.Context(t)
		svc, _ := r.open(t, alias.Pool{})
		require.NoError(t, svc.Test(ctx, "Once"))
		assert.Zero(t, r.count(t, 0, "select count(*) from information_schema.tables where table_name = 'standfast_commits'"), "a test makes none")

		refuses := func(why string) {
			svc, v := r.open(t, alias.Pool{})
			assert.ErrorContains(t, svc.Test(ctx, "Once"), why)
			assert.ErrorContains(t, v.Exec(ctx, addHit, 0), why)
			assert.Zero(t, r.hits(t, 0, 0))
		}
		r.serve(t, alias.Pool{})
		r.admin(t, 0, "update standfast_commits set format_version = 2 where format_version = 1")
		refuses(`it has the format "2"`)
		r.admin(t, 0, "update standfast_commits set format_version = 1 where format_version = 2")
		r.admin(t, 0, r.Pick("revoke update on standfast_commits from app", "revoke update on shop.* from app"))
		refuses("denied")
		if !r.postgres() {
			r.admin(t, 0, "alter table standfast_commits engine = MyISAM")
			refuses("no transactions")
		}
	})
}

func TestMarkerThatMayHaveBeenRemovedProvesNothing(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		_, v := r.serve(t, alias.Pool{})
		for _, removal := range [][]string{
			{"delete from standfast_commits"},
			{"drop table standfast_commits"},
			{"update standfast_commits set swept_before = 281474976710655 where format_version = 1", "delete from standfast_commits where format_version is null"},
		} {
			id := r.id()
			loseReply(r.proxy, isCommit, func() {
				for _, statement := range removal {
					_, err := r.Nodes[0].Admin().ExecContext(t.Context(), statement)
					assert.NoError(t, err)
				}
			})
			err := v.Exec(h.Context(t), addHit, id)
			require.ErrorIs(t, err, failover.ErrTxUnknown, removal)
			assert.NotErrorIs(t, err, failover.ErrRolledBack)
			assert.ErrorContains(t, err, "may have been removed")
			assert.Equal(t, 1, r.hits(t, 0, id))
		}
	})
}

func TestAliasThatMovesToAnotherDatabaseSettlesNothingThere(t *testing.T) {
	r := onPgx(t)
	r.admin(t, 0, "create database other owner app")
	svc, v := r.serve(t, alias.Pool{})
	loseReply(r.proxy, isCommit, func() {
		assert.NoError(t, svc.Reload(r.config(alias.Pool{URL: strings.Replace(r.url(), "/shop", "/other", 1)})))
	})
	err := transact(h.Context(t), v.Begin, 0)
	require.ErrorIs(t, err, failover.ErrTxUnknown)
	assert.NotErrorIs(t, err, failover.ErrRolledBack)
	assert.Equal(t, 1, r.hits(t, 0, 0))
}

func TestDroppedTableIsMadeAgain(t *testing.T) {
	onViews(t, oneNode, func(t *testing.T, r *rig) {
		_, v := r.serve(t, alias.Pool{})
		for _, c := range r.calls(v) {
			if c.adds > 0 && !c.ownTx {
				r.admin(t, 0, "drop table standfast_commits")
				c.check(t, r, 0)
			}
		}
	})
}

func TestTableStaysSmall(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		_, v := r.serve(t, alias.Pool{MaxConns: 1})
		ctx := h.Context(t)
		pinned, err := v.Pin(ctx)
		require.NoError(t, err)
		defer pinned.Release()
		for _, state := range []string{"select 1", r.Pick("set search_path = public", "set @a = 1")} {
			require.NoError(t, pinned.Exec(ctx, state))
			for range 150 {
				require.NoError(t, transact(ctx, pinned.Begin, r.id()))
			}
			h.Eventually(t, "markers are removed, although the only connection is pinned", func() bool { return r.markers(t) <= 128 })
		}
	})
}

const crashURL = "STANDFAST_TEST_WRITE_UNTIL_KILLED"

// TestCrashOfTheClient runs itself as the client, which prints each id that it was told of.
func TestCrashOfTheClient(t *testing.T) {
	if url := os.Getenv(crashURL); url != "" {
		writeUntilKilled(t, url)
	}
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		client := exec.CommandContext(h.Context(t), os.Args[0], "-test.run=^TestCrashOfTheClient$")
		client.Env = append(os.Environ(), crashURL+"="+r.url())
		var commits atomic.Int64
		started := make(chan struct{})
		loseReply(r.proxy, func(c testdb.Chunk) bool { return isCommit(c) && commits.Add(1) == 100 }, func() {
			<-started
			assert.NoError(t, client.Process.Kill())
		})
		var told bytes.Buffer
		client.Stdout = &told
		require.NoError(t, client.Start())
		close(started)
		require.ErrorContains(t, client.Wait(), "killed")
		assert.Len(t, strings.Fields(told.String()), 99)
		assert.Equal(t, 100, r.count(t, 0, "select count(distinct id) from hits"), "it never heard of the last")
		assert.Equal(t, 100, r.count(t, 0, "select count(*) from hits"))
		left := r.markers(t)
		require.Positive(t, left)

		r.serve(t, alias.Pool{})
		require.Equal(t, left+1, r.markers(t), "they may still be needed")
		r.admin(t, 0, "update standfast_commits set id = "+r.Pick("('0100' || substr(id::text, 5))::uuid", "concat(x'0100', substr(id, 3))")+" where format_version is null")
		r.serve(t, alias.Pool{})
		h.Eventually(t, "the next process has removed them, now that they are old", func() bool { return r.markers(t) == 1 })
	})
}

func writeUntilKilled(t *testing.T, url string) {
	source, err := dsn.Parse(url)
	require.NoError(t, err)
	r := &rig{Suite: h.Suite{Engine: source.Engine}}
	v := r.Open(t, alias.Config{
		Pools: map[string]alias.Pool{"main": {URL: url}}, Aliases: map[string]alias.Alias{"Once": {Pool: "main", ExactlyOnce: true}},
	}).View("Once")
	for {
		id := r.id()
		require.NoError(t, v.Exec(t.Context(), addHit, id))
		fmt.Println(id)
	}
}

func TestReadOnlyTransactionsWriteNoMarker(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		_, v := r.serve(t, alias.Pool{})
		ctx, before := h.Context(t), r.markers(t)
		read := func(statements ...string) func(*sql.Tx) error {
			return func(tx *sql.Tx) error {
				for _, statement := range append(statements, "select * from counters") {
					if _, err := tx.ExecContext(ctx, statement); err != nil {
						return err
					}
				}
				return nil
			}
		}
		lost := loseReply(r.proxy, isCommit, nil)
		require.NoError(t, v.DB.InTx(ctx, &sql.TxOptions{ReadOnly: true}, read()))
		assert.True(t, lost())
		if r.postgres() {
			require.NoError(t, v.DB.InTx(ctx, nil, read()))
			require.NoError(t, v.DB.InTx(ctx, nil, read("set transaction read only")))
			require.NoError(t, v.DB.InTx(ctx, nil, read(increment, "set transaction read only")))
		} else {
			conn, err := v.DB.Conn(ctx)
			require.NoError(t, err)
			defer conn.Close()
			_, err = conn.ExecContext(ctx, "set transaction read only")
			require.NoError(t, err)
			tx, err := conn.BeginTx(ctx, nil)
			require.NoError(t, err)
			require.NoError(t, cmp.Or(read()(tx), tx.Commit()))
		}
		require.NoError(t, r.Nodes[0].SetReadOnly(ctx, true))
		_, fresh := r.open(t, alias.Pool{CommitTable: "not_yet_made"})
		require.NoError(t, fresh.DB.InTx(ctx, nil, read()), "on a read-only server")
		assert.Equal(t, before, r.markers(t))
	})
}
