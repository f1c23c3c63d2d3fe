package main

import (
	"bytes"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
)

// tally compares what callers were told with what the tables and files hold. It
// uses none of the library's counters.
type tally struct {
	orders, entries presence
	// filed is about the entries that the files held at the end of the outage.
	filed                    presence
	ordersFailed, logsFailed int
	leftInFiles              int
}

// presence says how often some names are in a table.
type presence struct{ once, missing, doubled int }

func (p presence) total() int { return p.once + p.missing + p.doubled }

func find(names []string, rows map[string]int) (p presence) {
	for _, name := range names {
		switch rows[name] {
		case 0:
			p.missing++
		case 1:
			p.once++
		default:
			p.doubled++
		}
	}
	return p
}

// count must be called after the traffic has ended.
func count(ctx context.Context, db *sql.DB, folder string, svc *service, filed []string) (tally, error) {
	orders, ordersErr := readTable(ctx, db, "SELECT name FROM orders")
	// Not by id: the primary key would hide an entry that was stored under two.
	entries, entriesErr := readTable(ctx, db, "SELECT resource FROM audit_log")
	left, filesErr := readFiles(folder)
	return tally{
		orders:       find(svc.orderCalls.acked, orders),
		entries:      find(svc.logCalls.acked, entries),
		filed:        find(filed, entries),
		ordersFailed: svc.orderCalls.failed,
		logsFailed:   svc.logCalls.failed,
		leftInFiles:  len(left),
	}, errors.Join(ordersErr, entriesErr, filesErr)
}

func readTable(ctx context.Context, db *sql.DB, query string) (map[string]int, error) {
	rows, err := db.QueryContext(ctx, query)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	found := map[string]int{}
	for rows.Next() {
		var name string
		if err := rows.Scan(&name); err != nil {
			return nil, err
		}
		found[name]++
	}
	return found, rows.Err()
}

// readFiles returns the names of the entries in the FailedAudit files.
func readFiles(folder string) (names []string, err error) {
	dir := os.DirFS(folder)
	files, err := fs.Glob(dir, "FailedAudit_*.log")
	if err != nil {
		return nil, err
	}
	for _, file := range files {
		data, err := fs.ReadFile(dir, file)
		if err != nil {
			return nil, err
		}
		for line := range bytes.Lines(data) {
			if !bytes.HasSuffix(line, []byte("\n")) {
				break // still being written
			}
			var entry struct{ Resource string }
			if err := json.Unmarshal(line, &entry); err != nil {
				return nil, fmt.Errorf("%s: %w", file, err)
			}
			names = append(names, entry.Resource)
		}
	}
	return names, nil
}

// verdict lets an order be missing: the standby is asynchronous, and only audit
// entries are sent again after a failover.
func (t tally) verdict() error {
	switch {
	case t.entries.missing > 0 || t.entries.doubled > 0:
		return fmt.Errorf("%d acknowledged audit entries are missing, and %d are doubled", t.entries.missing, t.entries.doubled)
	case t.entries.once == 0:
		return errors.New("no audit entry was acknowledged")
	case t.leftInFiles > 0:
		return fmt.Errorf("%d audit entries are still in the FailedAudit files", t.leftInFiles)
	case t.orders.doubled > 0:
		return fmt.Errorf("%d orders are doubled", t.orders.doubled)
	}
	return nil
}

func (t tally) print(out *screen) {
	out.line(plain, "")
	out.line(bold, "Counted from the tables on db2 and from the FailedAudit files")
	out.line(bold, "                              acknowledged  in the table once  missing  doubled")
	row := func(label string, p presence) {
		out.line(plain, fmt.Sprintf("  %-28s%12d%19d%9d%9d", label, p.total(), p.once, p.missing, p.doubled))
	}
	row("Orders", t.orders)
	row("Audit entries", t.entries)
	row("  seen in the file meanwhile", t.filed)
	out.line(plain, "")
	out.line(plain, fmt.Sprintf("Orders that got an error: %d. A statement that may have run is never sent again.", t.ordersFailed))
	if t.orders.missing > 0 {
		out.line(yellow, "The missing orders had not reached the asynchronous standby when db1 froze.")
	}
	out.line(plain, fmt.Sprintf("Audit entries that got an error: %d. Left in the files: %d.", t.logsFailed, t.leftInFiles))
	if t.verdict() == nil {
		out.line(green, fmt.Sprintf("All %d acknowledged audit entries are in the table exactly once.", t.entries.once))
	}
}
