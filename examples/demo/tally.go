package main

import (
	"bytes"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"os"
)

// tally compares what callers were told with what the tables and files hold.
type tally struct {
	orders, payments, entries outcome
	leftInFiles               int
	// These are the library's own counters. They are shown, and the verdict does not use them.
	replayed, settled, toTable, toFile int64
}

// outcome is what became of the calls of one kind.
type outcome struct {
	acknowledged, failed int // calls
	stored               int // rows
	lost                 int // acknowledged calls that have no row
	doubled              int // rows beyond the first of a call
}

// compare takes the calls of m, which have all ended, and the number of rows for each name.
func compare(m *meter, rows map[string]int) outcome {
	o := outcome{acknowledged: len(m.acked), failed: m.failed}
	for _, name := range m.acked {
		if rows[name] == 0 {
			o.lost++
		}
	}
	for _, n := range rows {
		o.stored += n
		o.doubled += n - 1
	}
	return o
}

// count must be called after the traffic has ended.
func count(ctx context.Context, db *sql.DB, folder string, svc *service) (tally, error) {
	orders, ordersErr := readTable(ctx, db, "SELECT name FROM orders")
	// A payment holds the key that its caller was given. If the order has another, the payment counts as lost.
	payments, paymentsErr := readTable(ctx, db, "SELECT p.name FROM payments p JOIN orders o ON o.id = p.order_id AND o.name = p.name")
	// Not by id: the primary key would hide an entry that was stored under two.
	entries, entriesErr := readTable(ctx, db, "SELECT resource FROM audit_log")
	left, filesErr := countLines(folder)
	alias, trail := svc.orderStats(), svc.trail.Stats()
	return tally{
		orders: compare(&svc.orderCalls, orders), payments: compare(&svc.orderCalls, payments),
		entries: compare(&svc.logCalls, entries), leftInFiles: left,
		replayed: alias.Replayed, settled: alias.Settled, toTable: trail.Written, toFile: trail.Spooled,
	}, errors.Join(ordersErr, paymentsErr, entriesErr, filesErr)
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

// countLines returns the number of entries in the FailedAudit files.
func countLines(folder string) (lines int, err error) {
	dir := os.DirFS(folder)
	files, err := fs.Glob(dir, "FailedAudit_*.log")
	if err != nil {
		return 0, err
	}
	for _, file := range files {
		data, err := fs.ReadFile(dir, file)
		if err != nil {
			return 0, err
		}
		lines += bytes.Count(data, []byte("\n"))
	}
	return lines, nil
}

// verdict returns nil if every call succeeded, and has exactly one row.
func (t tally) verdict() error {
	if t.leftInFiles > 0 {
		return fmt.Errorf("%d audit entries are still in the FailedAudit files", t.leftInFiles)
	}
	return errors.Join(t.orders.verdict("orders"), t.payments.verdict("payments"), t.entries.verdict("audit entries"))
}

func (o outcome) verdict(what string) error {
	switch {
	case o.lost > 0 || o.doubled > 0 || o.failed > 0:
		return fmt.Errorf("%s: %d lost, %d doubled, %d failed", what, o.lost, o.doubled, o.failed)
	case o.acknowledged == 0 || o.stored != o.acknowledged:
		return fmt.Errorf("%s: %d acknowledged, %d stored", what, o.acknowledged, o.stored)
	}
	return nil
}

func (t tally) print(out *screen) {
	out.line(plain, "")
	out.line(bold, "What the callers were told, and what the tables on db2 hold")
	out.line(bold, "                 acknowledged   stored     lost  doubled   failed")
	row := func(label string, o outcome) {
		out.line(plain, fmt.Sprintf("  %-15s%12d%9d%9d%9d%9d", label, o.acknowledged, o.stored, o.lost, o.doubled, o.failed))
	}
	row("Orders", t.orders)
	row("Their payments", t.payments)
	row("Audit entries", t.entries)
	out.line(plain, "")
	out.line(plain, fmt.Sprintf("Orders: the pool replayed %d lost transactions, and settled %d lost commits.", t.replayed, t.settled))
	out.line(plain, fmt.Sprintf("Audit entries: %d went to the table and %d to the file, where %d are left.", t.toTable, t.toFile, t.leftInFiles))
	out.line(plain, "With an asynchronous standby, a failover can lose acknowledged orders.")
	if t.verdict() == nil {
		out.line(green, fmt.Sprintf("No call failed, and all %d writes are stored exactly once.", t.orders.stored+t.payments.stored+t.entries.stored))
	}
}
