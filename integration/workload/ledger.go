package workload

import (
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"
	"unsafe"
)

// kind is a kind of call.
type kind uint8

const (
	single kind = iota
	byHand
	managed
	entry
	reading
	onPinned // a single write
	slow
)

func (k kind) String() string {
	return [...]string{"write", "transaction", "InTx", "audit entry", "read", "pinned write", "slow call"}[k]
}

// rows is how many rows the call adds to the table of writes.
func (k kind) rows() int {
	return [...]int{single: 1, byHand: txParts, managed: txParts, entry: 0, reading: 0, onPinned: 1, slow: 0}[k]
}

// outcome is what the caller of a write was told.
type outcome uint8

const (
	inDoubt outcome = iota // also while the call runs
	acknowledged
	safeToRetry
	rolledBack
)

// record is a write. Its place in the ledger is its id.
type record struct {
	began   uint32 // milliseconds after the ledger's start
	kind    kind
	outcome outcome
}

// ledger is the record of a run. Only records grows with the number of calls.
type ledger struct {
	start time.Time

	mu      sync.Mutex
	records []record
	report  Report
	served  map[string]time.Time // by alias: the latest start of a call that succeeded
	failed  map[string]error     // by alias: the latest error
}

func newLedger() *ledger {
	return &ledger{
		start:  time.Now(),
		report: Report{Errors: map[string]int{}, Violations: map[Rule]Finding{}},
		served: map[string]time.Time{}, failed: map[string]error{},
	}
}

func (l *ledger) open(k kind) (id int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.records = append(l.records, record{began: uint32(time.Since(l.start).Milliseconds()), kind: k})
	return len(l.records) - 1
}

func (l *ledger) settle(id int, o outcome) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.records[id].outcome = o
}

// recent returns the write that began back places before the latest.
func (l *ledger) recent(back int) (id int, k kind, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if id = len(l.records) - 1 - back; id < 0 {
		return 0, 0, false
	}
	return id, l.records[id].kind, true
}

func (l *ledger) describe(id int, r record) string {
	began := l.start.Add(time.Duration(r.began) * time.Millisecond)
	return fmt.Sprintf("%v %d of %s", r.kind, id, began.Format(clock))
}

const clock = "15:04:05.000"

func (l *ledger) violate(rule Rule, format string, args ...any) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.report.violate(rule, format, args...)
}

func (l *ledger) servedSince(alias string, t time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.served[alias].After(t)
}

func (l *ledger) lastError(alias string) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return fmt.Sprint(l.failed[alias])
}

func (l *ledger) footprint() uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return uint64(cap(l.records)) * uint64(unsafe.Sizeof(record{}))
}

func (l *ledger) snapshot() Report {
	l.mu.Lock()
	defer l.mu.Unlock()
	report := l.report
	report.Errors, report.Violations = maps.Clone(report.Errors), maps.Clone(report.Violations)
	return report
}

func (l *ledger) allRecords() []record {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.records)
}
