package main

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/standfast-db/standfast/integration/bench/internal/benchkit"
	"github.com/standfast-db/standfast/pool"
)

// The targets of transaction_replay.
const (
	mostFailuresPerCut = 0.02
	leastReduction     = 0.9 // of the failures with exactly_once alone
)

func report(trials []trial) string {
	if len(trials) == 0 {
		return ""
	}
	var b strings.Builder
	for _, f := range faults {
		if own := slices.DeleteFunc(slices.Clone(trials), func(t trial) bool { return t.fault.name != f.name }); len(own) > 0 {
			b.WriteString(benchkit.Markdown(f.table(own)) + "\n")
		}
	}
	b.WriteString(benchkit.Markdown(statsTable(trials)))
	for _, t := range trials {
		failures := t.results[withReplay].failures
		if len(failures) > 0 {
			fmt.Fprintf(&b, "\nErrors of `transaction_replay` in %s on %s, with N for each number:\n\n", t.fault, t.engine.title)
		}
		mostFirst := func(x, y string) int { return cmp.Or(failures[y]-failures[x], cmp.Compare(x, y)) }
		for _, text := range slices.SortedFunc(maps.Keys(failures), mostFirst) {
			fmt.Fprintf(&b, "- %d × %s\n", failures[text], text)
		}
	}
	return b.String()
}

var checkedColumns = []string{"Wrong keys", "Lost", "Doubled", "Failed but stored", "Met"}

// checked returns the cells under checkedColumns. Only transaction_replay has a target.
func (r result) checked(onTarget bool) []string {
	f, met := r.findings, ""
	if r.contender == contenders[withReplay] {
		if met = "**no**"; onTarget && f.first == "" {
			met = "yes"
		}
	}
	return append(cells(f.wrongKey, f.lost, f.doubled, f.denied+f.storedInDoubt), met)
}

func repliesTable(trials []trial) [][]string {
	rows := [][]string{
		append([]string{"Engine", "Contender", "Calls", "Cuts", "Other cuts", "Calls failed", "Failed per cut"}, checkedColumns...),
		{"**Our target**", "", "", "", "", "", "≤ " + percent(mostFailuresPerCut), "0", "0", "0", "", ""},
	}
	for _, t := range trials {
		for _, r := range t.results {
			perCut := float64(r.failed()) / float64(r.faults)
			rows = append(rows, slices.Concat([]string{t.engine.title, r.contender.title}, cells(r.calls, r.faults, r.otherCuts, r.failed()),
				[]string{percent(perCut)}, r.checked(perCut <= mostFailuresPerCut)))
		}
	}
	return rows
}

func failoversTable(trials []trial) [][]string {
	rows := [][]string{
		append([]string{"Engine", "Contender", "Calls", "Failovers", "Calls failed", "Fewer than `exactly_once`"}, checkedColumns...),
		{"**Our target**", "", "", "", "", "≥ " + percent(leastReduction), "0", "0", "0", "", ""},
	}
	for _, t := range trials {
		baseline := t.results[withOnce].failed()
		for i, r := range t.results {
			fewer, onTarget := "", false
			if i == withReplay && baseline > 0 {
				reduction := float64(baseline-r.failed()) / float64(baseline)
				fewer, onTarget = percent(reduction), reduction >= leastReduction
			}
			rows = append(rows, slices.Concat([]string{t.engine.title, r.contender.title}, cells(r.calls, r.faults, r.failed()),
				[]string{fewer}, r.checked(onTarget)))
		}
	}
	return rows
}

// statsTable has the pool's own counters. No check relies on them.
func statsTable(trials []trial) [][]string {
	rows := [][]string{{"Fault", "Engine", "Contender", "Repeated", "Settled", "Unsettled", "Replayed", "Not replayed"}}
	for _, t := range trials {
		for _, r := range t.results {
			if s := r.stats; r.contender.ours() {
				rows = append(rows, slices.Concat([]string{t.fault.name, t.engine.title, r.contender.title},
					cells(s.Repeated, s.Settled, s.Unsettled, s.Replayed), []string{refusals(s.NotReplayed)}))
			}
		}
	}
	return rows
}

// refusals lists the reasons that have occurred, by their keys in the status page.
func refusals(r pool.ReplayRefusals) string {
	var list []string
	for _, reason := range []struct {
		key   string
		count int64
	}{
		{"differs", r.Differs}, {"key", r.Key}, {"lock", r.Lock}, {"statement", r.Statement},
		{"session", r.Session}, {"not_kept", r.NotKept}, {"repeat_limit", r.RepeatLimit}, {"no_host", r.NoHost},
	} {
		if reason.count > 0 {
			list = append(list, fmt.Sprintf("%d `%s`", reason.count, reason.key))
		}
	}
	return cmp.Or(strings.Join(list, ", "), "0")
}

func cells[N int | int64](counts ...N) (texts []string) {
	for _, n := range counts {
		texts = append(texts, strconv.FormatInt(int64(n), 10))
	}
	return texts
}

func percent(share float64) string {
	return strings.TrimSuffix(fmt.Sprintf("%.1f", share*100), ".0") + "%"
}
