package exactlyonce

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/audit"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// rotation says which user a pool logs in as. All have the same password.
type rotation struct{ user atomic.Pointer[string] }

func rotationFrom(user string) *rotation {
	r := &rotation{}
	r.to(user)
	return r
}

func (r *rotation) to(user string) { r.user.Store(&user) }

func (r *rotation) option() pool.Option {
	return pool.WithCredentials(func(context.Context, pool.Login) (pool.Credentials, error) {
		return pool.Credentials{User: *r.user.Load()}, nil
	})
}

// addUser adds one with the rights of app. On PostgreSQL it inherits them from parent.
func (r *rig) addUser(t *testing.T, name, parent string) {
	r.admin(t, 0, fmt.Sprintf(r.Pick("create role %s login password '%s'", "create user %s identified by '%s'"), name, testdb.Password))
	r.admin(t, 0, r.Pick("grant "+parent+" to "+name, "grant all on shop.* to "+name))
}

func TestTablesOfOneUserServeTheOthersOfARotation(t *testing.T) {
	r := onPgx(t)
	r.admin(t, 0, `create role owners; grant all on schema public to owners; grant all on hits to owners; create role "Readers"`)
	r.addUser(t, "second", `app, "Readers"`)
	r.addUser(t, "monday", "owners")
	r.addUser(t, "tuesday", "owners")
	grantees := func(t *testing.T) (all string) {
		require.NoError(t, r.Nodes[0].Admin().QueryRowContext(h.Context(t), `select string_agg(distinct grantee::regrole::text, ' ')
			from pg_class, aclexplode(relacl) where relname in ('standfast_commits', 'audit_log') and grantee <> relowner`).Scan(&all))
		return all
	}
	for name, c := range map[string]struct {
		maker, other, grantee string
		anyoneMayCreate       bool
	}{
		"alternating users":       {"second", "app", "app", false},
		"members of one group":    {"monday", "tuesday", "owners", false},
		"where anyone may create": {"second", "app", "app", true},
	} {
		t.Run(name, func(t *testing.T) {
			r.admin(t, 0, "drop table if exists standfast_commits, audit_log; revoke create on schema public from public")
			if c.anyoneMayCreate {
				r.admin(t, 0, "grant create on schema public to public")
			}
			for i, user := range []string{c.maker, c.other, c.maker} {
				svc, v := r.open(t, alias.Pool{}, rotationFrom(user).option())
				lost := loseReply(r.proxy, isCommit, nil)
				require.NoError(t, v.Exec(h.Context(t), addHit, r.id()), user)
				assert.True(t, lost())
				require.NoError(t, svc.Audit("Plain").Log(h.Context(t), audit.Entry{Actor: user}))
				assert.Equal(t, i+1, r.count(t, 0, "select count(*) from audit_log"), user)
			}
			assert.Equal(t, c.grantee, grantees(t), "and neither PUBLIC nor a group that may not create tables")
		})
	}
}

// lockCounter makes increment wait, until the result is called.
func (r *rig) lockCounter(t *testing.T) (unlock func()) {
	tx, err := r.Nodes[0].Admin().BeginTx(t.Context(), nil)
	require.NoError(t, err)
	_, err = tx.ExecContext(t.Context(), "select n from counters where id = 1 for update")
	require.NoError(t, err)
	return func() { require.NoError(t, tx.Commit()) }
}

func (r *rig) awaitIncrementing(t *testing.T, sessions int) {
	t.Helper()
	h.Eventually(t, fmt.Sprint(sessions, " sessions wait for the row"), func() bool {
		return sessions == r.count(t, 0, "%s", r.Pick("select count(*) from pg_locks where not granted",
			"select count(*) from information_schema.processlist where info like 'update counters%'"))
	})
}

func awaitWarning(t *testing.T, svc *h.Service, cause string) {
	t.Helper()
	h.Eventually(t, "a warning says "+cause, func() bool {
		return slices.ContainsFunc(svc.Events(pool.EventWarning), func(e pool.Event) bool {
			return strings.Contains(e.Message, "may still run") && strings.Contains(e.Err.Error(), cause)
		})
	})
}

// Each pool has one connection, which second has opened. Its user is app from then on, who may
// neither see nor end the sessions of second.
func TestSessionsOfAFormerUser(t *testing.T) {
	onEngines(t, oneNode, func(t *testing.T, r *rig) {
		r.addUser(t, "second", "app")
		r.serve(t, alias.Pool{})
		var network halfOpen
		rotated := func(t *testing.T) (*h.Service, h.View) {
			users := rotationFrom("second")
			var swept atomic.Bool
			r.proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
				swept.CompareAndSwap(false, sends(c, "order by id limit"))
				return testdb.Pass
			})
			svc, v := r.serve(t, alias.Pool{MaxConns: 1}, users.option(), network.option())
			h.Eventually(t, "the first sweep has logged in, also as that user", swept.Load)
			users.to("app")
			return svc, v
		}

		t.Run("an abandoned statement is ended", func(t *testing.T) {
			svc, _ := rotated(t)
			unlock := r.lockCounter(t)
			ctx, leave := context.WithCancel(h.Context(t))
			wait := h.Go(t, func() error { return svc.View("Plain").Exec(ctx, increment) })
			r.awaitIncrementing(t, 1)
			leave()
			require.ErrorIs(t, wait(), context.Canceled)
			require.NoError(t, svc.View("Plain").Ping(h.Context(t)), "which needs its slot")
			unlock()
			assert.Zero(t, r.count(t, 0, "select n from counters for update"))
			assert.Empty(t, svc.Events(pool.EventWarning))
		})

		t.Run("a lost session is ended", func(t *testing.T) {
			svc, v := rotated(t)
			network.breakAt(t, isCommit, false)
			require.NoError(t, v.Exec(h.Context(t), increment))
			network.release()
			assert.Equal(t, 1, r.increments(t))
			assert.Empty(t, svc.Events(pool.EventWarning))
		})

		t.Run("a lost session is reported if its user cannot log in", func(t *testing.T) {
			svc, v := rotated(t)
			r.admin(t, 0, r.Pick("alter role second password 'other'", "alter user second identified by 'other'"))
			var logins atomic.Int64
			r.proxy.Intercept(func(c testdb.Chunk) testdb.Verdict {
				if sends(c, "second\x00") {
					logins.Add(1)
				}
				return testdb.Pass
			})
			network.breakAt(t, isCommit, false)
			wait := h.Go(t, func() error { return v.Exec(h.Context(t), increment) })
			awaitWarning(t, svc, `belongs to the former user "second`)
			assert.EqualValues(t, 1, logins.Load(), "more could lock the account")
			require.NoError(t, network.orphan().Close())
			require.NoError(t, wait())
		})

		t.Run("or if its user was dropped", func(t *testing.T) {
			r.admin(t, 0, fmt.Sprintf(r.Pick("alter role second password '%s'", "alter user second identified by '%s'"), testdb.Password))
			svc, v := rotated(t)
			tx, err := v.Begin(h.Context(t))
			require.NoError(t, err)
			require.NoError(t, tx.Exec(h.Context(t), increment))
			r.admin(t, 0, "drop user second")
			network.breakAt(t, func(c testdb.Chunk) bool { return sends(c, "select 'next'") }, false)
			require.Error(t, tx.Exec(h.Context(t), "select 'next'"))
			_ = tx.Rollback() // it repeats that error
			awaitWarning(t, svc, r.Pick("former user", "not owner"))
		})
	})
}
