package pooltest_test

import (
	"context"
	"database/sql"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/pool/pooltest"
	"github.com/standfast-db/standfast/stdlib"
)

const once = "&exactly_once=true"

func TestALostRequestDoesNothingAndALostReplyDoesTheWork(t *testing.T) {
	onEachFlavour(t, func(t *testing.T, m *model) {
		stored := map[string]int{}
		pooltest.EachCut(t, m.url, func(t *testing.T, db *sql.DB) {
			var err error
			stored[runName(t)] = m.added(func() { err = insert(t, db) })
			assert.Equal(t, runName(t) == undisturbed, err == nil, "%v", err)
			assert.False(t, pool.SafeToRetry(err), "the client cannot tell the two apart")
		})
		assert.Equal(t, map[string]int{undisturbed: 1, "01_Exec_request": 0, "01_Exec_reply": 1}, stored)
	})
}

func TestAReplyIsLostBehindAProxyThatNeverHangsUp(t *testing.T) {
	t.Parallel()
	m := startModel(t, dbmodel.Postgres)
	m.deaf.Store(true)
	runs := runsOf(t, m.url, func(t *testing.T, db *sql.DB) {
		assert.NotErrorIs(t, insert(t, db), context.DeadlineExceeded)
	})
	assert.Contains(t, runs, "01_Exec_reply")
}

func TestEachPassOfALoopIsCut(t *testing.T) {
	m := startModel(t, dbmodel.Postgres)
	failedAt := map[string]int{}
	pooltest.EachCut(t, m.url, func(t *testing.T, db *sql.DB) {
		for pass := range 2 {
			if insert(t, db) != nil {
				failedAt[runName(t)] += pass + 1
			}
		}
	})
	assert.Equal(t, map[string]int{"01_Exec_request": 1, "01_Exec_reply": 1, "02_Exec_request": 2, "02_Exec_reply": 2}, failedAt)
}

func TestANaiveRetryIsCaught(t *testing.T) {
	out := inChild(t, "", func(t *testing.T) {
		m := startModel(t, dbmodel.Postgres)
		pooltest.EachCut(t, m.url, m.retryNaively)
	})
	assert.Equal(t, []string{"PASS undisturbed", "PASS 01_Exec_request", "FAIL 01_Exec_reply"}, out.verdicts())
	out.assertFailsWith(t, "stored 2 times")
	assert.Regexp(t, `this run loses the reply of Exec at rig_test.go:\d+`, out)
}

func TestExactlyOnceCuresTheNaiveRetry(t *testing.T) {
	onEachFlavour(t, func(t *testing.T, m *model) {
		runs := runsOf(t, m.url+once, m.retryNaively)
		assert.Contains(t, runs, "02_Exec_reply", "the commit is cut too")
	})
}

func (m *model) retryNaively(t *testing.T, db *sql.DB) {
	stored := m.added(func() {
		if insert(t, db) != nil {
			require.NoError(t, insert(t, db))
		}
	})
	if stored != 1 {
		t.Errorf("stored %d times", stored)
	}
}

// Only the very first run makes the commit table, and only that one idles for long enough to
// meet a ping, the probes and the upkeep.
func TestThePoolsOwnTrafficDoesNotCount(t *testing.T) {
	onEachFlavour(t, func(t *testing.T, m *model) {
		t.Parallel()
		idle := 1200 * time.Millisecond
		test := func(t *testing.T, db *sql.DB) {
			require.NoError(t, insert(t, db))
			time.Sleep(idle)
			idle = 0
			require.NoError(t, insert(t, db))
		}
		url := m.url + once + "&topology.refresh=100ms"
		first := runsOf(t, url, test)
		assert.Equal(t, first, runsOf(t, url, test))
		const tripsOfAWrite = 4 // at most: BEGIN, the statement, the marker and COMMIT
		assert.LessOrEqual(t, len(first), 1+2*2*tripsOfAWrite, "%v", first)
	})
}

// After a DO, the pool opens its commit table on a second connection, within the caller's call.
func TestALoginWithinACallDoesNotCount(t *testing.T) {
	m := startModel(t, dbmodel.Postgres)
	withFirst := func(statement string) []string {
		return runsOf(t, m.url+once, func(t *testing.T, db *sql.DB) {
			_, _ = db.ExecContext(patient(t), statement)
			tx, err := db.BeginTx(patient(t), nil)
			require.NoError(t, err)
			_ = tx.Rollback()
		})
	}
	assert.Equal(t, withFirst("select 1"), withFirst("do $$ begin end $$"))
}

func TestARequestWithoutAReplyHasOneCut(t *testing.T) {
	m := startModel(t, dbmodel.MariaDB)
	runs := runsOf(t, m.url+"&statement_cache=0", func(t *testing.T, db *sql.DB) {
		for range 2 {
			_, _ = db.ExecContext(patient(t), "insert into items values (?)", 1) // prepare, execute and close
		}
	})
	assert.Equal(t, []string{
		undisturbed,
		"01_Exec_request", "01_Exec_reply", "02_Exec_request", "02_Exec_reply", "03_Exec_request",
		"04_Exec_request", "04_Exec_reply", "05_Exec_request", "05_Exec_reply", "06_Exec_request",
	}, runs)
}

func TestThePgxViewAndPgxItselfAreCut(t *testing.T) {
	m := startModel(t, dbmodel.Postgres)
	runs := runsOf(t, m.url, func(t *testing.T, db *sql.DB) {
		registry, err := stdlib.Registry(db)
		require.NoError(t, err)
		handle, err := registry.Get("default")
		require.NoError(t, err)
		view, err := handle.Pgx()
		require.NoError(t, err)
		_, err = view.Exec(patient(t), "insert into items values (1)")
		assert.Equal(t, strings.HasPrefix(runName(t), "01_"), err != nil, "%v", err)

		conn, err := view.Acquire(patient(t))
		require.NoError(t, err)
		defer conn.Release()
		err = conn.Conn().QueryRow(patient(t), "select id from items", pgx.QueryExecModeExec).Scan(nil)
		if !strings.HasPrefix(runName(t), "01_") {
			assert.Equal(t, strings.HasPrefix(runName(t), "02_"), err != nil, "%v", err)
		}
	})
	assert.Equal(t, []string{undisturbed, "01_Exec_request", "01_Exec_reply", "02_QueryRow_request", "02_QueryRow_reply"}, runs)
}

func TestCleanupsAreNotCutAndThenAllIsClosed(t *testing.T) {
	m := startModel(t, dbmodel.Postgres)
	var last *sql.DB
	runs := runsOf(t, m.url, func(t *testing.T, db *sql.DB) {
		if last != nil {
			assert.ErrorContains(t, last.PingContext(patient(t)), "closed")
		}
		last = db
		t.Cleanup(func() { assert.NoError(t, db.Ping()) })
		_ = insert(t, db)
	})
	assert.Equal(t, []string{undisturbed, "01_Exec_request", "01_Exec_reply"}, runs)
	assert.Eventually(t, func() bool { return m.node.Sessions("").All == 0 }, patience, time.Millisecond)
}

func TestTheLimitOfConnectionsIsThatOfTheDriver(t *testing.T) {
	m := startModel(t, dbmodel.Postgres)
	limits := func(url string) (limit int) {
		runsOf(t, url, func(t *testing.T, db *sql.DB) {
			_ = insert(t, db)
			limit = limitOf(t, db)
		})
		return limit
	}
	for _, url := range []string{m.url, m.url + "&max_conns=3"} {
		db, err := sql.Open("standfast", url)
		require.NoError(t, err)
		assert.Equal(t, limitOf(t, db), limits(url))
		require.NoError(t, db.Close())
	}
}

func limitOf(t *testing.T, db *sql.DB) int {
	registry, err := stdlib.Registry(db)
	require.NoError(t, err)
	return registry.Stats().Pools[0].MaxConns
}

func TestOneCutCanBeRunAlone(t *testing.T) {
	out := inChild(t, "/01_Exec_reply", func(t *testing.T) {
		m := startModel(t, dbmodel.Postgres)
		pooltest.EachCut(t, m.url, m.retryNaively)
	})
	assert.Equal(t, []string{"FAIL 01_Exec_reply"}, out.verdicts())
	out.assertFailsWith(t, "stored 2 times")
}

// cutsOnModel is a scenario for inChild.
func cutsOnModel(test func(*testing.T, *sql.DB)) func(*testing.T) {
	return func(t *testing.T) { pooltest.EachCut(t, startModel(t, dbmodel.Postgres).url, test) }
}

func TestACutThatNeverComesFailsItsRun(t *testing.T) {
	out := inChild(t, "", cutsOnModel(func(t *testing.T, db *sql.DB) {
		if runName(t) == undisturbed {
			_ = insert(t, db)
		}
		_ = db.PingContext(patient(t))
	}))
	assert.Equal(t, []string{
		"PASS undisturbed", "FAIL 01_Exec_request", "FAIL 01_Exec_reply", "PASS 02_Ping_request", "PASS 02_Ping_reply",
	}, out.verdicts())
	out.assertFailsWith(t, "never came")
}

func insertAndFail(t *testing.T, db *sql.DB) {
	t.Errorf("it is wrong, with the error %v", insert(t, db))
}

func TestAFailingFirstRunStopsTheRest(t *testing.T) {
	assert.Equal(t, []string{"FAIL undisturbed"}, inChild(t, "", cutsOnModel(insertAndFail)).verdicts())
}

func TestAFailingFirstRunStopsTheOneThatWasAskedFor(t *testing.T) {
	out := inChild(t, "/01_Exec_reply", cutsOnModel(insertAndFail))
	assert.Empty(t, out.verdicts())
	out.assertFailsWith(t, "it is wrong")
}

func TestAFunctionThatSendsNothingFails(t *testing.T) {
	inChild(t, "", cutsOnModel(func(*testing.T, *sql.DB) {})).assertFailsWith(t, "nothing to cut")
}

func TestAParallelFunctionFails(t *testing.T) {
	inChild(t, "", cutsOnModel(func(t *testing.T, db *sql.DB) {
		t.Parallel()
		_ = insert(t, db)
	})).assertFailsWith(t, "must not call t.Parallel")
}

func TestAConnectionThatIsLeftInUseFailsTheRun(t *testing.T) {
	inChild(t, "", cutsOnModel(func(t *testing.T, db *sql.DB) {
		conn, err := db.Conn(patient(t))
		require.NoError(t, err)
		require.NoError(t, conn.PingContext(patient(t)))
	})).assertFailsWith(t, "has left rows, a transaction or a connection open")
}

func TestABadURLIsNamedWithoutItsPassword(t *testing.T) {
	const password = "hunter2-secret"
	out := inChild(t, "", func(t *testing.T) {
		refusing := listen(t, func(conn *net.TCPConn) {
			_, _ = conn.Read(make([]byte, 1024))
			_, _ = conn.Write([]byte("E\x00\x00\x00\x1dSFATAL\x00C28P01\x00Mno entry\x00\x00"))
		})
		for _, url := range []string{
			" ",
			"postgres://app:" + password + "@127.0.0.1:port/shop",
			"postgres://app:" + password + "@127.0.0.1:1/shop?exactly_once=perhaps",
			"mysql://app:" + password + "@127.0.0.1:1/shop?rejectReadOnly=true",
			"postgres://app:" + password + "@" + refusing + "/shop?sslmode=disable",
		} {
			t.Run("url", func(t *testing.T) {
				pooltest.EachCut(t, url, func(t *testing.T, _ *sql.DB) { t.Log("the function has run") })
			})
		}
	})
	for _, text := range []string{"is empty", "port", "exactly_once", "rejectReadOnly", "cannot reach the database.*no entry"} {
		assert.Regexp(t, "pooltest: .*"+text, out)
	}
	assert.NotContains(t, out, "--- PASS")
	assert.NotContains(t, out, "the function has run")
	assert.NotContains(t, out, password)
}
