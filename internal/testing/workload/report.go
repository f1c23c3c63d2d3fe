package workload

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

// Rule names a way to break a promise.
type Rule string

// The rules.
const (
	Lost         Rule = "acknowledged write lost"
	Doubled      Rule = "write doubled"
	Torn         Rule = "transaction torn"
	UnsafeRetry  Rule = "SafeToRetry write took effect"
	Resurrected  Rule = "failed transaction took effect"
	WrongKey     Rule = "generated key is not the row's"
	KeyTaken     Rule = "insert met a duplicate generated key"
	WrongParent  Rule = "child is not under its parent"
	WrongSum     Rule = "sum of the accounts changed"
	WrongBalance Rule = "balance disagrees with the transfers"
	NotReplayed  Rule = "transaction given up without a cause"
	Miscounted   Rule = "counter disagrees with the transactions"
	Stray        Rule = "row that nobody wrote"
	AuditLost    Rule = "audit entry lost"
	AuditDoubled Rule = "audit entry doubled"
	WrongRead    Rule = "wrong read"
	Stale        Rule = "read missed its request's write"
	Exposed      Rule = "exactly_once caller saw a lost connection"
	Undocumented Rule = "undocumented error"
	Late         Rule = "call outlived its deadline"
	// Idle keeps a run that did nothing from passing.
	Idle Rule = "nothing to check"
)

// Violation is one breach of a rule.
type Violation struct {
	Rule Rule
	// Call is the one that it is about, if any. After its end only Write and Began are known.
	Call Call
	Text string
}

// Finding counts the violations of one rule, and describes the first few.
type Finding struct {
	Count    int
	Examples []string
}

const maxExamples = 8

// Report is what a run did, and what went wrong.
type Report struct {
	// Calls counts all calls. A transaction is one.
	Calls int
	// Writes, Transactions, Reads and AuditEntries count those that succeeded.
	Writes, Transactions, Reads, AuditEntries int
	// Transfers and Families count those kinds among the Transactions. A family is a parent and its child.
	Transfers, Families int
	// Replays is set by [Run.Check].
	Replays Replays
	// notReplayed counts the callers of Replay who got ErrRolledBack in their own transaction, with time to spare.
	notReplayed int
	// OwnReads counts the reads that had to see their request's write.
	OwnReads int
	// SafeToRetry counts the writes and transactions that failed so.
	SafeToRetry int
	// InDoubt counts those that may have run, and InDoubtApplied those that had.
	InDoubt, InDoubtApplied int
	// Errors counts the documented errors by kind.
	Errors map[string]int
	// WorstOverrun is the longest that a call went past its deadline, as [Slack]
	// counts it. Audit entries are left out.
	WorstOverrun time.Duration
	// Violations is empty if all is well.
	Violations map[Rule]Finding
}

func (r *Report) add(v Violation) {
	f := r.Violations[v.Rule]
	if f.Count++; f.Count <= maxExamples {
		f.Examples = append(slices.Clip(f.Examples), v.Text)
	}
	r.Violations[v.Rule] = f
}

func (r Report) violations() (n int) {
	for _, f := range r.Violations {
		n += f.Count
	}
	return n
}

// Err describes the violations, and is nil if there are none.
func (r Report) Err() error {
	var errs []error
	for _, rule := range slices.Sorted(maps.Keys(r.Violations)) {
		f := r.Violations[rule]
		errs = append(errs, fmt.Errorf("%s: %d\n  %s", rule, f.Count, strings.Join(f.Examples, "\n  ")))
	}
	return errors.Join(errs...)
}

// String gives the figures. [Report.Err] has the details of the violations.
func (r Report) String() string {
	var errs []string
	for _, name := range slices.Sorted(maps.Keys(r.Errors)) {
		errs = append(errs, fmt.Sprint(r.Errors[name], " ", name))
	}
	if errs == nil {
		errs = []string{"none"}
	}
	return fmt.Sprintf(`calls         %d
succeeded     %d writes, %d transactions, %d reads (%d of own writes), %d audit entries
among those   %d transfers, %d parents with a child
replays       %v
failed writes %d safe to retry, %d in doubt (%d of those took effect)
errors        %s
worst overrun %v past a deadline (%v allowed)
violations    %d`,
		r.Calls, r.Writes, r.Transactions, r.Reads, r.OwnReads, r.AuditEntries, r.Transfers, r.Families, r.Replays,
		r.SafeToRetry, r.InDoubt, r.InDoubtApplied, strings.Join(errs, ", "), r.WorstOverrun.Round(time.Millisecond), Slack, r.violations())
}
