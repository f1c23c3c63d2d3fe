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
	transfer // a transaction between two accounts
	family   // one with a parent and its child
)

func (k kind) String() string {
	return [...]string{"write", "transaction", "InTx", "audit entry", "read", "pinned write", "slow call", "transfer", "parent and child"}[k]
}

// isOwnTx reports whether the caller itself opens a transaction.
func (k kind) isOwnTx() bool { return k == byHand || k == transfer || k == family }

// rows is how many rows the call adds to the table of writes.
func (k kind) rows() int {
	return [...]int{single: 1, byHand: txParts, managed: txParts, entry: 0, reading: 0, onPinned: 1, slow: 0, transfer: 1, family: 1}[k]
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
	began uint32 // milliseconds after the ledger's start
	// key and childKey are the generated ones that its caller was told, or zero.
	key, childKey uint32
	kind          kind
	outcome       outcome
	// counts is true for a transaction that also adds one to a counter.
	counts bool
	// from is the account that a transfer takes from.
	from uint8
}

// ledger is the record of a run. Only records grows with the number of calls.
type ledger struct {
	opts  Options
	start time.Time

	mu      sync.Mutex
	records []record
	report  Report
	served  map[string]time.Time // by alias: the latest start of a call that succeeded
	failed  map[string]error     // by alias: the latest error
}

func newLedger(opts Options) *ledger {
	return &ledger{
		opts:   opts,
		start:  time.Now(),
		report: Report{Errors: map[string]int{}, Violations: map[Rule]Finding{}},
		served: map[string]time.Time{}, failed: map[string]error{},
	}
}

func (l *ledger) open(r record) (id int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	r.began = uint32(time.Since(l.start).Milliseconds())
	l.records = append(l.records, r)
	return len(l.records) - 1
}

func (l *ledger) settle(id int, o outcome) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.records[id].outcome = o
}

func (l *ledger) noteKeys(id int, key, childKey int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.records[id].key, l.records[id].childKey = uint32(key), uint32(childKey)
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

// callOf returns what is still known of a write.
func (l *ledger) callOf(id int, r record) Call {
	return Call{Write: id, Began: l.start.Add(time.Duration(r.began) * time.Millisecond), kind: r.kind}
}

// violate notes a violation that is found while the load runs.
func (l *ledger) violate(v Violation, format string, args ...any) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.addTo(&l.report, v, format, args...)
}

func (l *ledger) addTo(r *Report, v Violation, format string, args ...any) {
	v.Text = fmt.Sprintf(format, args...)
	if r.add(v); l.opts.Found != nil {
		l.opts.Found(v)
	}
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
