package transactions

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// state is a statement that changes its session, and a query that returns 1 in
// such a session and 0 in a new one.
type state struct{ set, seen string }

const (
	noSearchPath = "select (current_setting('search_path') not like '%public%')::int"
	hasAdvisory  = "select count(*) from pg_locks where locktype = 'advisory' and pid = pg_backend_pid()"
	hasScratch   = "select count(to_regclass('pg_temp.scratch'))"
	noKeyChecks  = "select 1 - @@foreign_key_checks"
	hasVariable  = "select @mark is not null"
	hasLock      = "select is_used_lock('a') <=> connection_id()"
	// The temporary table hides the real one, which has two rows.
	hidesCounters = "select count(*) = 0 from counters"
)

var postgresStates = []state{
	{"set search_path = ''", noSearchPath},
	{"/* why */ SET SESSION search_path TO pg_catalog", noSearchPath},
	{"select 1; set search_path = ''", noSearchPath},
	{"set local lock_timeout = 0; set search_path = ''", noSearchPath},
	{"select set_config('search_path','',false)", noSearchPath},
	{"SELECT pg_catalog.set_config('search_path', '', false);", noSearchPath},
	{"select set_config('lock_timeout', '0', true), set_config('search_path', '', false)", noSearchPath},
	{"select set_config('search_path', concat('a', true), false)", noSearchPath},
	{"select set_config('search_path', '', false and true)", noSearchPath},
	{"update pg_settings set setting = '' where name = 'search_path'", noSearchPath},
	{"do $$ begin set search_path = ''; end $$", noSearchPath},
	{"call configures()", noSearchPath},
	{"set role other", "select (current_user = 'other')::int"},
	{"set session characteristics as transaction isolation level serializable", "select (current_setting('transaction_isolation') = 'serializable')::int"},
	{"create temporary table scratch (id int)", hasScratch},
	{"create local temp table scratch (id int)", hasScratch},
	{"create table pg_temp.scratch (id int)", hasScratch},
	{"create or replace temp view scratch as select 1", hasScratch},
	{"select 1 as id into temp scratch", hasScratch},
	{"select 1 as id into table pg_temp.scratch", hasScratch},
	{"explain analyze create temp table scratch as select 1", hasScratch},
	{"select pg_advisory_lock(1)", hasAdvisory},
	{"select pg_try_advisory_lock_shared(1)", hasAdvisory},
	{"prepare mine as select 1", "select count(*) from pg_prepared_statements where name = 'mine'"},
	{"declare mine cursor with hold for select 1", "select count(*) from pg_cursors where name = 'mine'"},
	{"listen news", "select count(*) from pg_listening_channels()"},
}

var mysqlStates = append([]state{
	{"SET FOREIGN_KEY_CHECKS=0", noKeyChecks},
	{"# why\nset @@session.foreign_key_checks = 0", noKeyChecks},
	{"set local foreign_key_checks = 0", noKeyChecks},
	{"/*!40014 SET FOREIGN_KEY_CHECKS=0 */", noKeyChecks},
	{"select 1; set foreign_key_checks = 0", noKeyChecks},
	{"call configures()", noKeyChecks},
	{h.Flavour("execute immediate 'set foreign_key_checks = 0'", "prepare mine from 'set foreign_key_checks = 0'; execute mine"), noKeyChecks},
	{"set role other", "select coalesce(current_role(), 'NONE') <> 'NONE'"},
	{"set session transaction isolation level serializable", "select @@" + h.IsolationVariable() + " = 'SERIALIZABLE'"},
	{"set names latin1", "select @@character_set_client = 'latin1'"},
	{"use information_schema", "select database() = 'information_schema'"},
	{"set @mark = 1", hasVariable},
	{"select @mark := 1", hasVariable},
	{"select 1 into @mark", hasVariable},
	{"do @mark := 1", hasVariable},
	{"update counters set n = (@mark := 0)", hasVariable},
	{"create temporary table counters (id int)", hidesCounters},
	{"select get_lock('a', 60)", hasLock},
	{"do GET_LOCK('a', 60)", hasLock},
}, onlyMariaDB(
	state{"begin not atomic set foreign_key_checks = 0; end", noKeyChecks},
	state{"if 1 then set foreign_key_checks = 0; end if", noKeyChecks},
	state{"create or replace temporary table counters (id int)", hidesCounters},
)...)

func (s *scene) sees(c h.Caller, st state) bool {
	s.t.Helper()
	n, err := c.Int(s.ctx, st.seen)
	require.NoError(s.t, err)
	return n == 1
}

// stays checks that the state that set makes stays with its alias, on a pool of one.
func (r *rig) stays(t *testing.T, name string, st state, set func(*scene) error) {
	t.Run(name, func(t *testing.T) {
		s := r.open(t, alias.Pool{MaxConns: 1})
		require.NoError(t, set(s))
		assert.True(t, s.sees(s.Caller, st), "the alias keeps it, as with database/sql")
		assert.False(t, s.sees(s.other.Caller, st), "another alias has it")
	})
}

func TestStateStaysWithItsAlias(t *testing.T) {
	onViews(t, func(t *testing.T, r *rig) {
		hasRoles := !r.OnMySQL() || !testdb.MySQLVersion().Before(8, 0, 0)
		if hasRoles {
			r.admin(t, "create role other", "grant other to "+testdb.User)
		}
		r.admin(t, r.Pick(
			"create procedure configures() language sql as $$ select set_config('search_path', '', false) $$",
			"create procedure configures() set foreign_key_checks = 0"))
		for _, st := range pick(r, postgresStates, mysqlStates) {
			if hasRoles || st.set != "set role other" {
				r.stays(t, st.set, st, func(s *scene) error { return s.Exec(s.ctx, st.set) })
			}
		}
		if !r.postgres() {
			for _, set := range []string{"lock tables counters read", "set transaction read only"} {
				t.Run(set, func(t *testing.T) {
					s := r.open(t, alias.Pool{MaxConns: 1})
					require.NoError(t, s.Exec(s.ctx, set))
					assert.NoError(t, s.hit(s.other.Caller, 1))
				})
			}
		}
	})
}

func TestStateByEveryWay(t *testing.T) {
	onViews(t, func(t *testing.T, r *rig) {
		st := state{
			r.Pick("select length(set_config('search_path', '', false))", "select @mark := 1"),
			r.Pick(noSearchPath, hasVariable),
		}
		stays := func(name string, set func(*scene) error) { r.stays(t, name, st, set) }
		stays("a query", func(s *scene) error { return errorOf(s.Int(s.ctx, st.set)) })
		stays("arguments", func(s *scene) error {
			if r.postgres() {
				return s.Exec(s.ctx, "select set_config(?, '', ?)", "search_path", false)
			}
			return s.Exec(s.ctx, "set @mark = ?", 1)
		})
		stays("a transaction", func(s *scene) error {
			return s.InTx(s.ctx, func(tx h.Caller) error { return tx.Exec(s.ctx, st.set) })
		})
		stays("a pinned connection", func(s *scene) error {
			conn := s.pin()
			defer conn.Release()
			return errors.Join(conn.Exec(s.ctx, st.set), conn.Exec(s.ctx, "select 1"))
		})
		stays("a call that fails later", func(s *scene) error {
			require.Error(s.t, s.Exec(s.ctx, "begin; "+st.set+"; commit; select * from missing"))
			return nil
		})

		if !r.Native {
			stays("a Stmt", func(s *scene) error {
				stmt, err := s.DB.PrepareContext(s.ctx, st.set)
				require.NoError(s.t, err)
				defer stmt.Close()
				return errorOf(stmt.ExecContext(s.ctx))
			})
			stays("Raw", func(s *scene) error {
				conn, err := s.DB.Conn(s.ctx)
				require.NoError(s.t, err)
				defer conn.Close()
				return pool.Raw(s.ctx, conn, func(raw driver.Conn) error {
					return errorOf(raw.(driver.ExecerContext).ExecContext(s.ctx, st.set, nil))
				})
			})
			return
		}
		inTx := func(name string, set func(context.Context, pgx.Tx) error) {
			stays(name, func(s *scene) error {
				return s.Pgx.InTx(s.ctx, pgx.TxOptions{}, func(tx pgx.Tx) error { return set(s.ctx, tx) })
			})
		}
		stays("the other view", func(s *scene) error { return errorOf(s.DB.ExecContext(s.ctx, st.set)) })
		stays("a batch", func(s *scene) error { return s.Pgx.SendBatch(s.ctx, batch("select 1", st.set, "select 2")).Close() })
		stays("PgxConn.Conn", func(s *scene) error {
			conn, err := s.Pgx.Acquire(s.ctx)
			require.NoError(s.t, err)
			defer conn.Release()
			return errorOf(conn.Conn().Exec(s.ctx, st.set))
		})
		stays("a begin query", func(s *scene) error {
			return s.Pgx.InTx(s.ctx, pgx.TxOptions{BeginQuery: "begin; " + st.set}, func(pgx.Tx) error { return nil })
		})
		inTx("Tx.Conn", func(ctx context.Context, tx pgx.Tx) error { return errorOf(tx.Conn().Exec(ctx, st.set)) })
		inTx("a statement by its name", func(ctx context.Context, tx pgx.Tx) error {
			return errors.Join(errorOf(tx.Prepare(ctx, "mine", st.set)), errorOf(tx.Exec(ctx, "mine")))
		})
	})
}

func TestAliasesWithState(t *testing.T) {
	onViews(t, func(t *testing.T, r *rig) {
		mark := func(s *scene, c h.Caller, n int64) error {
			return c.Exec(s.ctx, fmt.Sprintf(r.Pick("set test.mark = %d", "set @mark = %d"), n))
		}
		read := func(s *scene, c h.Caller) (int64, error) {
			return c.Int(s.ctx, r.Pick("select coalesce(current_setting('test.mark', true), '0')::int", "select coalesce(@mark, 0)"))
		}

		t.Run("each keeps its own while there is room", func(t *testing.T) {
			s := r.open(t, alias.Pool{MaxConns: 2})
			require.NoError(t, errors.Join(mark(s, s.Caller, 1), mark(s, s.other.Caller, 2)))
			for range 3 {
				for want, v := range map[int64]h.View{1: s.View, 2: s.other} {
					got, err := read(s, v.Caller)
					require.NoError(t, err)
					assert.Equal(t, want, got)
				}
			}
		})

		t.Run("it keeps its state beside one that has none", func(t *testing.T) {
			s := r.open(t, alias.Pool{MaxConns: 2})
			require.NoError(t, mark(s, s.Caller, 1))
			require.NoError(t, s.other.Ping(s.ctx))
			got, err := read(s, s.Caller)
			require.NoError(t, err)
			assert.EqualValues(t, 1, got)
		})

		for _, size := range []int{1, 3} {
			t.Run(fmt.Sprintf("nobody starves on a pool of %d", size), func(t *testing.T) {
				s := r.open(t, alias.Pool{MaxConns: size, AcquireTimeout: h.Patience})
				var waits []func() error
				for own, v := range map[int64]h.View{1: s.View, 2: s.other} {
					for range 4 {
						waits = append(waits, h.Go(t, func() error {
							for range 5 {
								if got, err := read(s, v.Caller); err != nil || got != 0 && got != own {
									return errors.Join(err, fmt.Errorf("alias %d read the mark %d", own, got))
								}
								if err := mark(s, v.Caller, own); err != nil {
									return err
								}
							}
							return nil
						}))
					}
				}
				for _, wait := range waits {
					assert.NoError(t, wait())
				}
				host := s.svc.Host(s.proxy.Addr)
				assert.LessOrEqual(t, host.Idle+host.InUse, size)
			})
		}

		t.Run("it gets its own connection behind one that waits for a connect", func(t *testing.T) {
			var failing atomic.Bool
			s := r.open(t, alias.Pool{AcquireTimeout: h.Patience / 3}, pool.WithDialer(func(ctx context.Context, network, address string) (net.Conn, error) {
				if failing.Load() {
					return nil, errors.New("no new connections")
				}
				return new(net.Dialer).DialContext(ctx, network, address)
			}))
			conn := s.pin()
			require.NoError(t, mark(s, conn.Caller, 1))
			failing.Store(true)
			ctx, cancel := context.WithCancel(s.ctx)
			defer cancel()
			var waits []func() error
			for i, v := range []h.View{s.other, s.View} {
				waits = append(waits, h.Go(t, func() error { return v.Ping(ctx) }))
				h.Eventually(t, "the caller waits", func() bool { return s.svc.Host(s.proxy.Addr).Waiting == i+1 })
			}
			time.Sleep(150 * time.Millisecond) // until the first has a claim to be served first
			conn.Release()
			assert.NoError(t, waits[1]())
			cancel()
			assert.Error(t, waits[0]())
		})

		t.Run("a busy alias does not keep the only connection", func(t *testing.T) {
			s := r.open(t, alias.Pool{MaxConns: 1, AcquireTimeout: h.Patience})
			require.NoError(t, mark(s, s.Caller, 1))
			done := make(chan struct{})
			var waits []func() error
			for range 3 {
				waits = append(waits, h.Go(t, func() error {
					for {
						select {
						case <-done:
							return nil
						default:
						}
						if err := mark(s, s.Caller, 1); err != nil {
							return err
						}
					}
				}))
			}
			for range 3 {
				got, err := read(s, s.other.Caller)
				assert.NoError(t, err)
				assert.Zero(t, got)
			}
			close(done)
			for _, wait := range waits {
				assert.NoError(t, wait())
			}
		})
	})
}

func TestCallsWithoutStateShareAConnection(t *testing.T) {
	onViews(t, func(t *testing.T, r *rig) {
		s := r.open(t, alias.Pool{MaxConns: 1}, pool.WithConnectHook(func(ctx context.Context, c *pool.NewConn) error {
			return c.Exec(ctx, r.Pick("set lock_timeout = 0", "set @hooked = 1"))
		}))
		for _, statement := range append([]string{
			"select 1", "insert into hits values (1)", raiseFirst, "delete from hits", "savepoint a", "/* set */ select 1;",
			"select 'someone@example.com'",
		}, pick(r, []string{
			"set local search_path = ''", "SET LOCAL ROLE " + testdb.User, "select set_config('search_path', '', true)",
			"set transaction isolation level serializable", "set constraints all deferred", "select pg_advisory_xact_lock(1)",
		}, []string{"select @@version", "insert into counters values (0, 0) on duplicate key update n = 0"})...) {
			before := s.session(s.other.Caller)
			require.NoError(t, s.InTx(s.ctx, func(tx h.Caller) error { return tx.Exec(s.ctx, statement) }), statement)
			assert.Equal(t, before, s.session(s.other.Caller), statement)
		}

		before := s.session(s.other.Caller)
		conn := s.pin()
		require.NoError(t, errors.Join(conn.Exec(s.ctx, "begin"), conn.Insert(s.ctx, 1), conn.Exec(s.ctx, "commit")))
		conn.Release()
		require.NoError(t, errors.Join(s.Ping(s.ctx), s.Insert(s.ctx, 2)))
		if r.Native {
			require.NoError(t, s.Pgx.SendBatch(s.ctx, batch("select 1", raiseFirst)).Close())
			require.NoError(t, errorOf(s.Pgx.CopyFrom(s.ctx, pgx.Identifier{"hits"}, []string{"id"}, pgx.CopyFromRows([][]any{{1}}))))
		}
		assert.Equal(t, before, s.session(s.other.Caller))
	})
}
