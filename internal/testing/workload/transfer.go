package workload

import (
	"context"
	"database/sql"
	"fmt"
)

// There are so few accounts that another transfer often changes one before a lost transfer is replayed.
const (
	accounts       = 5
	openingBalance = 1_000_000_000
)

// movement is what a transfer does.
type movement struct{ from, to, amount int }

// movementOf derives the rest from the id of the write, which keeps the ledger small.
func movementOf(id int, from uint8) movement {
	return movement{int(from), (int(from) + 1 + id%(accounts-1)) % accounts, 1 + id%997}
}

// transfer reads two balances, and writes those that it has computed from them. A replay that went on
// with other balances would undo a transfer that has come in between. afterReads runs with both rows locked.
func (w worker) transfer(from uint8, afterReads Interlude) error {
	id := w.book.open(record{kind: transfer, from: from})
	m := movementOf(id, from)
	read := "select balance from " + accountsTable + " where id = " + w.byEngine("$1", "?") + " for update"
	write := "update " + accountsTable + w.byEngine(" set balance = $1 where id = $2", " set balance = ? where id = ?")
	return w.inOwnTx(pick(w.rand, w.replayers), transfer, id, func(ctx context.Context, tx querier) error {
		var balances [accounts]int
		for _, account := range []int{min(m.from, m.to), max(m.from, m.to)} { // in one order, against deadlocks
			if err := tx.queryRow(ctx, read, account).Scan(&balances[account]); err != nil {
				return err
			}
		}
		if err := afterReads(ctx); err != nil {
			return err
		}
		if err := tx.exec(ctx, write, balances[m.from]-m.amount, m.from); err != nil {
			return err
		}
		if err := tx.exec(ctx, write, balances[m.to]+m.amount, m.to); err != nil {
			return err
		}
		return w.insert(ctx, tx.exec, id, 0, false)
	})
}

// checkBalances compares the accounts with the transfers that are stored, whatever their callers were told.
func (c *checker) checkBalances(ctx context.Context, truth *sql.DB, records []record, writes map[int]found) error {
	var excess [accounts]int
	sum := 0
	err := eachRow(ctx, truth, "select id, balance from "+accountsTable, func(row ...int) {
		excess[row[0]], sum = row[1]-openingBalance, sum+row[1]
	})
	if err != nil {
		return err
	}
	for id, rec := range records {
		if rec.kind == transfer {
			m, times := movementOf(id, rec.from), writes[id].rows
			excess[m.from] += times * m.amount
			excess[m.to] -= times * m.amount
		}
	}
	switch off := sum - accounts*openingBalance; {
	case off != 0:
		c.book.addTo(&c.Report, Violation{Rule: WrongSum, Call: noCall}, "it is off by %d, and the accounts by %v", off, excess)
	case excess != [accounts]int{}:
		c.book.addTo(&c.Report, Violation{Rule: WrongBalance, Call: noCall}, "the accounts are off by %v", excess)
	}
	return nil
}

func openAccounts() (statements []string) {
	for id := range accounts {
		statements = append(statements, fmt.Sprintf("insert into %s values (%d, %d)", accountsTable, id, openingBalance))
	}
	return statements
}
