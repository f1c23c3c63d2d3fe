package workload

import (
	"context"
	"database/sql"
	"fmt"
	"maps"
	"slices"
)

// Check stops the load, waits until the trail has replayed its files, and
// compares what the callers were told with truth, a plain handle on the present
// primary. The cluster must accept writes. It may be called again.
//
// The error says that the check could not be made. [Report.Err] is its verdict.
func (r *Run) Check(ctx context.Context, truth *sql.DB) (Report, error) {
	r.Stop()
	report := r.book.snapshot()
	writes, err := tally(ctx, truth, "select id, count(*), count(distinct part) from "+WritesTable+" group by id")
	if err != nil {
		return report, fmt.Errorf("workload: read the writes: %w", err)
	}
	var entries map[int]found
	if r.trail != nil {
		if err := poll(ctx, func() bool { return r.trail.Stats().Backlog == 0 }); err != nil {
			return report, fmt.Errorf("workload: %d audit entries are not replayed: %w", r.trail.Stats().Backlog, err)
		}
		if entries, err = tally(ctx, truth, "select resource, count(*), 1 from "+AuditTable+" group by resource"); err != nil {
			return report, fmt.Errorf("workload: read the audit entries: %w", err)
		}
	}

	for id, rec := range r.book.allRecords() {
		if rec.kind == entry {
			report.checkEntry(r.book.describe(id, rec), rec, entries[id])
			delete(entries, id)
		} else {
			report.checkWrite(r.book.describe(id, rec), rec, writes[id])
			delete(writes, id)
		}
	}
	for _, id := range slices.Concat(slices.Collect(maps.Keys(writes)), slices.Collect(maps.Keys(entries))) {
		report.violate(Stray, "id %d", id)
	}
	if min(report.Writes, report.Transactions, report.Reads) == 0 || r.trail != nil && min(report.AuditEntries, report.OwnReads) == 0 {
		report.violate(Idle, "a kind of call has never succeeded")
	}
	return report, nil
}

// found is what a table holds under one id.
type found struct{ rows, parts int }

func tally(ctx context.Context, truth *sql.DB, query string) (map[int]found, error) {
	rows, err := truth.QueryContext(ctx, query)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	all := map[int]found{}
	for rows.Next() {
		var id int
		var f found
		if err := rows.Scan(&id, &f.rows, &f.parts); err != nil {
			return nil, err
		}
		all[id] = f
	}
	return all, rows.Err()
}

func (r *Report) checkWrite(name string, rec record, f found) {
	if f.rows > f.parts {
		r.violate(Doubled, "%s has %d rows", name, f.rows)
	}
	if f.parts != 0 && f.parts != rec.kind.rows() {
		r.violate(Torn, "%s has %d of %d parts", name, f.parts, rec.kind.rows())
	}
	applied := f.rows > 0
	switch rec.outcome {
	case acknowledged:
		if rec.kind.rows() == 1 {
			r.Writes++
		} else {
			r.Transactions++
		}
		if !applied {
			r.violate(Lost, "%s", name)
		}
	case safeToRetry:
		r.SafeToRetry++
		if applied {
			r.violate(UnsafeRetry, "%s", name)
		}
	case rolledBack:
		if applied {
			r.violate(Resurrected, "%s", name)
		}
	case inDoubt:
		r.InDoubt++
		if applied {
			r.InDoubtApplied++
		}
	}
}

func (r *Report) checkEntry(name string, rec record, f found) {
	if f.rows > 1 {
		r.violate(AuditDoubled, "%s has %d rows", name, f.rows)
	}
	if rec.outcome == acknowledged {
		r.AuditEntries++
		if f.rows == 0 {
			r.violate(AuditLost, "%s", name)
		}
	}
}
