package main

import (
	"fmt"
	"math"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/standfast-db/standfast/integration/bench/internal/benchkit"
	"github.com/standfast-db/standfast/internal/dsn"
)

func report(p plan, r results) string {
	var b strings.Builder
	if len(r.floods) > 0 {
		fmt.Fprintf(&b, "### More calls than the pool can serve\n\n%s\n", floodTable(r.floods))
	}
	if len(r.locks) > 0 {
		fmt.Fprintf(&b, "### Callers give up on a locked row\n\n%s\n", lockTable(r.locks))
	}
	return b.String() + method(p)
}

func floodTable(results []floodResult) string {
	rows := [][]string{
		{"Engine", "Offered", "Contender", "Capacity answered", "p50", "p99", "Connections opened", "Of those, under load", "Cancel requests", "Met"},
		{"**Our target**", "", "", fmt.Sprintf("≥ %.0f%%", 100*minShare), "", "", fmt.Sprint("≤ ", maxFloodLogins), "", "", ""},
	}
	for _, r := range results {
		// Rounded down, so that a miss never shows as the target itself.
		share := fmt.Sprintf("%.1f%%", math.Floor(1000*r.share)/10)
		rows = append(rows, append([]string{
			r.engine.title, fmt.Sprintf("%g × %.0f/s", r.factor, r.capacity), r.contender.title,
			share, showQuantile(r.latencies, 0.5), showQuantile(r.latencies, 0.99),
		}, r.lastColumns(r.misses())...))
	}
	return benchkit.Markdown(rows)
}

func lockTable(results []lockResult) string {
	rows := [][]string{
		{"Engine", "Contender", "Most running", "Applied afterwards", "Late, p50", "Late, worst", "Connections opened", "Of those, under load", "Cancel requests", "Met"},
		{"**Our target**", "", fmt.Sprint("≤ ", maxConns), "0", "", "≤ " + benchkit.ShowTime(maxLateness), "", fmt.Sprintf("≤ %d on PostgreSQL", maxConns), "", ""},
	}
	for _, r := range results {
		rows = append(rows, append([]string{
			r.engine.title, r.contender.title, strconv.Itoa(r.peak), fmt.Sprintf("%d of %d", r.applied, len(r.lateness)),
			showQuantile(r.lateness, 0.5), showQuantile(r.lateness, 1),
		}, r.lastColumns(r.misses())...))
	}
	return benchkit.Markdown(rows)
}

// lastColumns are those that both tables end with.
func (t trial) lastColumns(missed []string) []string {
	var cancels, met string
	if t.engine.kind == dsn.Postgres {
		cancels = strconv.Itoa(t.cancels)
	}
	switch {
	case !t.contender.ours:
	case len(missed) > 0:
		met = "**no**: " + strings.Join(missed, ", ")
	default:
		met = "yes"
	}
	return []string{strconv.Itoa(t.logins), strconv.Itoa(t.loginsUnderLoad), cancels, met}
}

func showQuantile(times []time.Duration, q float64) string {
	if len(times) == 0 {
		return "none"
	}
	return benchkit.ShowTime(benchkit.Quantile(times, q))
}

func method(p plan) string {
	show := benchkit.ShowTime
	return "### Method\n\n- " + strings.Join([]string{
		fmt.Sprintf("Each row is one run on a fresh server, with fsync off and SCRAM logins on PostgreSQL. This was %s/%s with %d cores.",
			runtime.GOOS, runtime.GOARCH, runtime.NumCPU()),
		fmt.Sprintf("Every pool has %d connections, opened in a warm-up of %s, and otherwise its default settings. database/sql runs on pgx or go-sql-driver/mysql, and may keep all %[1]d idle. Standfast is used through database/sql unless the row says otherwise.",
			maxConns, show(warmUp)),
		fmt.Sprintf("A call of the flood sleeps %s on the server, and takes a little longer. So the capacity is measured in the same run: %d callers make one call after another for %s, through database/sql on the bare driver.",
			show(callTime), maxConns, show(capacityFor)),
		fmt.Sprintf("The flood's calls arrive evenly for %s, however slowly they are answered. Each has a deadline of %s from when it was due, and none is retried. The share counts the calls that succeed within their deadline and within those %[1]s, the ones before the queue has built up too. p50 and p99 are the latencies of answered calls.",
			show(p.floodFor), show(floodDeadline)),
		fmt.Sprintf("%d callers update a locked row for %s. Each gives up after %s and calls again. The server's list of sessions is read every %s for the updates that are running. The lock is released %s after the last caller has returned, and any update that then takes effect is \"applied afterwards\". \"Late\" is the time from a call's deadline to its return.",
			lockCallers, show(p.lockFor), show(lockDeadline), show(sampleEvery), show(lockTail)),
		"Every contender connects through a proxy on loopback. \"Connections opened\" are the logins that it sees begin, from the opening of the pool, and \"under load\" leaves out the warm-up. Standfast's include those of its monitors, and those that send KILL on MariaDB. A PostgreSQL cancel request takes a socket but is no login, so it has its own column.",
	}, "\n- ") + "\n"
}
