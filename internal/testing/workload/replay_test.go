package workload

import (
	"context"
	"fmt"
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/pool"
)

func TestCheckFindsWhatAWrongReplayLeaves(t *testing.T) {
	const (
		credit      = "update " + accountsTable + " set balance = balance + 1 where id = 0"
		debit       = "update " + accountsTable + " set balance = %[4]d where id = 1"
		removeChild = "delete from " + ChildrenTable + " where id = %[1]d"
		addChild    = "insert into " + ChildrenTable + " (id, parent) values "
	)
	// The arguments are a stored family, its parent's key, one that was rolled back, and a balance less one.
	for name, c := range map[string]struct {
		statement string
		want      Rule
	}{
		"money that is gone":          {debit, WrongSum},
		"a transfer that nobody made": {credit + "; " + debit, WrongBalance},
		"a child that is gone":        {removeChild, Torn},
		"a second child":              {addChild + "(%[1]d, %[2]d)", Torn},
		"a child of a rollback":       {addChild + "(%[3]d, %[2]d)", Torn},
		"a child of nobody":           {addChild + "(1000000, %[2]d)", Stray},
		"a child with another key":    {removeChild + "; " + addChild + "(%[1]d, %[2]d)", WrongKey},
		"an overwritten child":        {"update " + ChildrenTable + " set parent = parent + 1 where id = %[1]d", WrongParent},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				run, node, truth := afterARestart(t)
				ended := func(o outcome) int {
					return find(t, run, func(r record) bool { return r.kind == family && r.outcome == o })
				}
				var balance int
				require.NoError(t, truth.QueryRow("select balance from "+accountsTable+" where id = 1").Scan(&balance))
				stored := ended(acknowledged)
				node.Exec(fmt.Sprintf(c.statement, stored, run.book.allRecords()[stored].key, ended(rolledBack), balance-1))

				report, err := run.Check(t.Context(), truth)
				require.NoError(t, err)
				assert.Equal(t, map[Rule]int{c.want: 1}, counts(report))
			})
		})
	}
}

func TestADuplicateKeyIsFound(t *testing.T) {
	book := newLedger(Options{})
	book.judge(Call{kind: single, Err: &pgconn.PgError{Code: "23505"}})
	book.judge(Call{kind: family, Err: &mysql.MySQLError{Number: 1062}})
	assert.Equal(t, map[Rule]int{KeyTaken: 2}, counts(book.snapshot()))
}

func TestATransactionThatIsGivenUpNeedsACause(t *testing.T) {
	for name, c := range map[string]struct {
		refused pool.ReplayRefusals
		want    []Rule
	}{
		"another result":             {pool.ReplayRefusals{Differs: 1}, nil},
		"no reason":                  {pool.ReplayRefusals{}, []Rule{NotReplayed}},
		"a lock that nobody has had": {pool.ReplayRefusals{Lock: 1}, []Rule{NotReplayed}},
	} {
		book := newLedger(Options{})
		book.judge(Call{kind: transfer, Alias: Replay, exactlyOnce: true, Err: failover.ErrRolledBack})
		check := checker{book, book.snapshot()}
		check.checkReplays(pool.Stats{Aliases: []pool.AliasStats{{NotReplayed: c.refused}}})
		assert.Equal(t, c.want, broken(check.Report), name)
	}
}

func TestHeldTransactionsAreReplayedUnlessOvertaken(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		run, node, truth := startOnModel(t)
		run.Stop() // so that no other transaction is lost
		dice := rand.New(rand.NewPCG(1, 1))
		kill := func(context.Context) error {
			node.KillSessions(func() bool { return true })
			time.Sleep(time.Second) // or the next transfer starts on a dead connection, and is replayed too
			return nil
		}
		require.NoError(t, run.HoldFamily(t.Context(), dice, goOn, kill))
		require.NoError(t, run.HoldTransfer(t.Context(), dice, kill))

		report, err := run.Check(t.Context(), truth)
		require.NoError(t, err)
		require.NoError(t, report.Err())
		assert.Equal(t, Replays{Done: 1, Refused: pool.ReplayRefusals{Differs: 1}}, report.Replays)
	})
}
