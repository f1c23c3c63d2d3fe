package sim

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/standfast-db/standfast/internal/testing/workload"
)

// totals are those of many runs.
type totals struct {
	began                                               time.Time
	runs, failed                                        int
	faults                                              map[string]int
	excused                                             map[excuse]int
	calls, writes, transactions, ownReads, auditEntries int
	transfers, families                                 int
	replays                                             workload.Replays
	worstRecovery                                       time.Duration
}

func newTotals() *totals {
	return &totals{began: time.Now(), faults: map[string]int{}, excused: map[excuse]int{}}
}

func (t *totals) add(r result) {
	t.runs++
	t.failed += min(len(r.violations), 1)
	for name, n := range r.faults {
		t.faults[name] += n
	}
	for e, n := range r.excused {
		t.excused[e] += n
	}
	t.calls += r.report.Calls
	t.writes += r.report.Writes
	t.transactions += r.report.Transactions
	t.transfers += r.report.Transfers
	t.families += r.report.Families
	t.replays.Add(r.report.Replays)
	t.ownReads += r.report.OwnReads
	t.auditEntries += r.report.AuditEntries
	t.worstRecovery = max(t.worstRecovery, r.recovery)
}

// lacks returns the kinds of fault, replay and refusal that have never happened, and of call that have never succeeded.
func (t *totals) lacks() (kinds []string) {
	counts := map[string]int{
		"a write": t.writes, "a transaction": t.transactions, "a read of an own write": t.ownReads, "an audit entry": t.auditEntries,
		"a transfer": t.transfers, "a parent with a child": t.families, "a replay": int(t.replays.Done),
		"a replay refused for another result": int(t.replays.Refused.Differs), "a replay refused for a key": int(t.replays.Refused.Key),
	}
	for _, f := range faults {
		counts[f.name] = t.faults[f.name]
	}
	maps.DeleteFunc(counts, func(_ string, n int) bool { return n > 0 })
	return slices.Sorted(maps.Keys(counts))
}

func list[K ~string](counts map[K]int) (text string, sum int) {
	var items []string
	for _, key := range slices.Sorted(maps.Keys(counts)) {
		items, sum = append(items, fmt.Sprintf("\n  %7d  %s", counts[key], key)), sum+counts[key]
	}
	return strings.Join(items, ""), sum
}

func (t *totals) String() string {
	kinds, faults := list(t.faults)
	excuses, excused := list(t.excused)
	took := time.Since(t.began)
	return fmt.Sprintf(`%d faults:%s
%d calls, with %d acknowledged writes, %d transactions, %d reads of own writes and %d audit entries
%d of the transactions were transfers, and %d parents with a child
replays: %v
%d outcomes that the manual allows under these faults:%s
all was well at most %v after a run's last fault
%d faults in %v, which is %.0f a minute; %d of %d runs have failed`,
		faults, kinds, t.calls, t.writes, t.transactions, t.ownReads, t.auditEntries, t.transfers, t.families, t.replays,
		excused, excuses, t.worstRecovery.Round(time.Millisecond),
		faults, took.Round(time.Second), float64(faults)/took.Minutes(), t.failed, t.runs)
}
