package workload

import (
	"cmp"
	"context"
	"database/sql"
	"fmt"
	"maps"
	"math/bits"
	"slices"
)

// Check stops the load, waits until the trail has replayed its files, and
// compares what the callers were told with truth, a plain handle on the present
// primary. The cluster must accept writes. It may be called again.
//
// The error says that the check could not be made. [Report.Err] is its verdict.
func (r *Run) Check(ctx context.Context, truth *sql.DB) (Report, error) {
	r.Stop()
	c := checker{r.book, r.book.snapshot()}
	var entries map[int]found
	var children map[int][]child
	var counted int
	records := r.book.allRecords()
	writes, err := readWrites(ctx, truth)
	if err == nil {
		children, err = readChildren(ctx, truth)
	}
	if err == nil {
		err = c.checkBalances(ctx, truth, records, writes)
	}
	if err == nil {
		err = eachRow(ctx, truth, "select n from "+countersTable, func(n ...int) { counted += n[0] })
	}
	if err == nil && r.trail != nil {
		entries, err = r.readEntries(ctx, truth)
	}
	if err != nil {
		return c.Report, fmt.Errorf("workload: %w", err)
	}
	for id, rec := range records {
		if rec.kind == entry {
			c.checkEntry(id, rec, entries[id])
			delete(entries, id)
			continue
		}
		if c.checkWrite(id, rec, writes[id]); rec.counts && writes[id].rows > 0 {
			counted--
		}
		if rec.kind == family {
			c.checkFamily(id, rec, writes[id], children[id])
			delete(children, id)
		}
		delete(writes, id)
	}
	for _, id := range slices.Concat(slices.Collect(maps.Keys(writes)), slices.Collect(maps.Keys(entries)), slices.Collect(maps.Keys(children))) {
		c.book.addTo(&c.Report, Violation{Rule: Stray}, "id %d", id)
	}
	if counted != 0 {
		c.book.addTo(&c.Report, Violation{Rule: Miscounted}, "the counters are off by %d", counted)
	}
	rarest := min(c.Writes, c.Transactions, c.Reads)
	if r.reg != nil {
		c.checkReplays(r.reg.Stats())
		rarest = min(rarest, c.AuditEntries, c.OwnReads, c.Transfers, c.Families)
	}
	if rarest == 0 {
		c.book.addTo(&c.Report, Violation{Rule: Idle}, "a kind of call has never succeeded")
	}
	return c.Report, nil
}

// found is what a table holds under one id.
type found struct {
	rows int
	// parts has a bit for each that is there, and key is that of one of the rows.
	parts uint
	key   int
}

func readWrites(ctx context.Context, truth *sql.DB) (map[int]found, error) {
	all := map[int]found{}
	return all, eachRow(ctx, truth, "select id, part, n from "+WritesTable, func(row ...int) {
		f := all[row[0]]
		all[row[0]] = found{f.rows + 1, f.parts | 1<<row[1], row[2]}
	})
}

func (r *Run) readEntries(ctx context.Context, truth *sql.DB) (map[int]found, error) {
	if err := poll(ctx, func() bool { return r.trail.Stats().Backlog == 0 }); err != nil {
		return nil, fmt.Errorf("%d audit entries are not replayed: %w", r.trail.Stats().Backlog, err)
	}
	all := map[int]found{}
	return all, eachRow(ctx, truth, "select resource from "+AuditTable, func(id ...int) { all[id[0]] = found{rows: all[id[0]].rows + 1} })
}

// eachRow runs a query whose columns are numbers.
func eachRow(ctx context.Context, truth *sql.DB, query string, use func(...int)) error {
	rows, err := truth.QueryContext(ctx, query)
	if err != nil {
		return fmt.Errorf("%s: %w", query, err)
	}
	defer rows.Close()
	columns, err := rows.Columns()
	values, targets := make([]int, len(columns)), make([]any, len(columns))
	for i := range values {
		targets[i] = &values[i]
	}
	for err == nil && rows.Next() {
		if err = rows.Scan(targets...); err == nil {
			use(values...)
		}
	}
	return cmp.Or(err, rows.Err())
}

// checker completes a report.
type checker struct {
	book *ledger
	Report
}

func (c *checker) require(holds bool, rule Rule, id int, rec record, f found) {
	if !holds {
		call := c.book.callOf(id, rec)
		c.book.addTo(&c.Report, Violation{Rule: rule, Call: call}, "%v has %d rows", call, f.rows)
	}
}

func (c *checker) checkWrite(id int, rec record, f found) {
	parts, applied := bits.OnesCount(f.parts), f.rows > 0
	c.require(f.rows == parts, Doubled, id, rec, f)
	c.require(!applied || parts == rec.kind.rows(), Torn, id, rec, f)
	c.require(f.rows != 1 || rec.key == 0 || int(rec.key) == f.key, WrongKey, id, rec, f)
	switch rec.outcome {
	case acknowledged:
		c.countAcknowledged(rec.kind)
		c.require(applied, Lost, id, rec, f)
	case safeToRetry:
		c.SafeToRetry++
		c.require(!applied, UnsafeRetry, id, rec, f)
	case rolledBack:
		c.require(!applied, Resurrected, id, rec, f)
	case inDoubt:
		if c.InDoubt++; applied {
			c.InDoubtApplied++
		}
	}
}

func (c *checker) countAcknowledged(k kind) {
	switch k {
	case single, onPinned:
		c.Writes++
		return
	case transfer:
		c.Transfers++
	case family:
		c.Families++
	}
	c.Transactions++
}

func (c *checker) checkEntry(id int, rec record, f found) {
	c.require(f.rows <= 1, AuditDoubled, id, rec, f)
	if rec.outcome == acknowledged {
		c.AuditEntries++
		c.require(f.rows > 0, AuditLost, id, rec, f)
	}
}
