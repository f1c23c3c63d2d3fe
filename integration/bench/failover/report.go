package main

import (
	"fmt"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/standfast-db/standfast/integration/bench/internal/benchkit"
)

// column is one figure of a result.
type column struct {
	title string
	value func(result) int64
	show  func(int64) string
	// limit is the most that meets our target, and target says so in words. A
	// column without a target is only shown.
	limit  int64
	target string
}

func timeColumn(title string, value func(result) time.Duration, limit time.Duration, target, ifNever string) column {
	return column{
		title: title, limit: int64(limit), target: target,
		value: func(r result) int64 { return int64(value(r)) },
		show: func(v int64) string {
			if time.Duration(v) == never {
				return ifNever
			}
			return benchkit.ShowTime(time.Duration(v))
		},
	}
}

func countColumn(title string, value func(result) int, limit int64, target string) column {
	return column{
		title: title, limit: limit, target: target,
		value: func(r result) int64 { return int64(value(r)) },
		show:  func(v int64) string { return strconv.FormatInt(v, 10) },
	}
}

func backColumn(limit time.Duration) column {
	return timeColumn("All callers back", func(r result) time.Duration { return r.allBack }, limit, "≤ "+benchkit.ShowTime(limit), "not back")
}

var (
	firstWrite = timeColumn("First write", func(r result) time.Duration { return r.firstWrite }, 150*time.Millisecond, "≤ 150 ms", "none")
	allBack    = backColumn(400 * time.Millisecond)
	trip       = timeColumn("Fails fast after", func(r result) time.Duration { return r.trip }, 5*time.Second, "≤ 5 s", "never")
	callDown   = timeColumn("A call then takes", func(r result) time.Duration { return r.callWhileDown }, time.Millisecond-1, "< 1 ms", "the whole outage")

	failedCalls   = countColumn("Calls failed", func(r result) int { return r.failed }, maxConns, fmt.Sprint("≤ ", maxConns))
	noFailedCalls = countColumn(failedCalls.title, func(r result) int { return r.failed }, 0, "0")
	lost          = countColumn("Writes lost", func(r result) int { return r.lost }, 0, "0")
	doubled       = countColumn("Doubled", func(r result) int { return r.doubled }, 0, "0")
	unreplicated  = countColumn("Not replicated", func(r result) int { return r.unreplicated }, 0, "")
)

var tables = []struct {
	title   string
	columns []column
}{
	replaced: {"A standby takes over", []column{firstWrite, allBack, failedCalls, lost, doubled, unreplicated}},
	unfenced: {"The old primary returns", []column{lost, doubled, unreplicated}},
	alone:    {"There is no standby", []column{trip, callDown, backColumn(500 * time.Millisecond), lost, doubled}},
}

// columns returns those of a table, with the targets for a contender with or without exactly_once.
func (s shape) columns(exactlyOnce bool) []column {
	columns := slices.Clone(tables[s].columns)
	for i, col := range columns {
		if exactlyOnce && col.title == failedCalls.title {
			columns[i] = noFailedCalls
		}
	}
	return columns
}

// targetRow is the row of a table that states the targets.
func (s shape) targetRow(label string, exactlyOnce bool) []string {
	row := []string{label, "", ""}
	for _, col := range s.columns(exactlyOnce) {
		row = append(row, col.target)
	}
	return append(row, "")
}

func (c cell) figures(col column) (middle, worst int64) {
	var values []int64
	for _, r := range c.results {
		values = append(values, col.value(r))
	}
	return median(values), slices.Max(values)
}

// misses names the targets that any run of the cell missed.
func (c cell) misses() (missed []string) {
	for _, col := range c.fault.shape.columns(c.contender.exactlyOnce) {
		if _, worst := c.figures(col); col.target != "" && worst > col.limit {
			missed = append(missed, strings.ToLower(col.title))
		}
	}
	// A contender that writes nothing loses nothing, and that is no success.
	if _, worst := c.figures(allBack); c.fault.shape == unfenced && time.Duration(worst) == never {
		missed = append(missed, "not back")
	}
	return missed
}

func (c cell) row() []string {
	row := []string{c.fault.title, c.engine.title, c.contender.title}
	for _, col := range tables[c.fault.shape].columns {
		middle, worst := c.figures(col)
		text := col.show(middle)
		if worse := col.show(worst); worse != text {
			text += " (" + worse + ")"
		}
		row = append(row, text)
	}
	switch missed := c.misses(); {
	case !c.contender.ours:
		return append(row, "")
	case len(missed) > 0:
		return append(row, "**no**: "+strings.Join(missed, ", "))
	default:
		return append(row, "yes")
	}
}

func report(p plan, cells []cell) string {
	var b strings.Builder
	for s, table := range tables {
		head := []string{"Fault", "Engine", "Contender"}
		for _, col := range table.columns {
			head = append(head, col.title)
		}
		targets := [][]string{append(head, "Met"), shape(s).targetRow("**Our target**", false)}
		if shape(s) == replaced && slices.ContainsFunc(p.contenders, func(c contender) bool { return c.exactlyOnce }) {
			targets = append(targets, shape(s).targetRow("**With exactly_once**", true))
		}
		var rows [][]string
		for _, f := range p.faults {
			for _, c := range cells {
				if c.fault.name == f.name && f.shape == shape(s) {
					rows = append(rows, c.row())
				}
			}
		}
		if len(rows) > 0 {
			fmt.Fprintf(&b, "### %s\n\n%s\n", table.title, benchkit.Markdown(append(targets, rows...)))
		}
	}
	b.WriteString(firstWriteTable(cells))
	ours, met := 0, 0
	for _, c := range cells {
		if c.contender.ours {
			ours++
			if len(c.misses()) == 0 && !c.missesMedian() {
				met++
			}
		}
	}
	if ours > 0 {
		fmt.Fprintf(&b, "Standfast met all its targets in %d of %d rows.\n\n", met, ours)
	}
	return b.String() + method(p)
}

func method(p plan) string {
	runs := "Each row is one run."
	if p.runs > 1 {
		runs = fmt.Sprintf("Each figure is the median of %d runs, with the worst in brackets where it differs. A target is met only if every run met it, unless it is a target for the median.", p.runs)
	}
	return "### Method\n\n- " + strings.Join([]string{
		fmt.Sprintf("%d callers insert rows over %d connections per host, with a deadline of %s. Each pauses %s after every call, failed or not, and never retries. The number of calls that fail or are lost depends on that pause.",
			callers, maxConns, benchkit.ShowTime(deadline), benchkit.ShowTime(p.pause)),
		fmt.Sprintf("%s Each run has fresh servers on loopback, with fsync off, asynchronous replication, and SCRAM logins on PostgreSQL. This was %s/%s with %d cores.",
			runs, runtime.GOOS, runtime.GOARCH, runtime.NumCPU()),
		fmt.Sprintf("The standby is promoted %s after the fault, and in several runs at points spread over the 25 ms between two of our probes. An open session asks it every millisecond whether it is writable, and times count from the sending of the last question that got a no.", benchkit.ShowTime(promoteAfter)),
		fmt.Sprintf("A caller is back at its first acknowledged write that no failure follows. \"Not back\" and \"none\" mean not within %s.", benchkit.ShowTime(p.patience)),
		fmt.Sprintf("A freeze is SIGSTOP. A primary made read-only keeps its connections. The unfenced primary is frozen, and thawed %s after the promotion; the load goes on for at least %s more.", benchkit.ShowTime(returnAfter), benchkit.ShowTime(watchFor)),
		"\"Writes lost\" were acknowledged after the promotion, and are not on the new primary. \"Not replicated\" were acknowledged before it, and are missing because replication is asynchronous.",
		fmt.Sprintf("The only host is frozen for %s. The time to fail fast counts from the freeze, and the time to be back from the thaw. A call's time is the median of the calls that began once calls failed fast, or else after the freeze. Calls already sent wait for their deadline with every contender.", benchkit.ShowTime(frozenFor)),
		"All settings but the pool size are the defaults. Standfast has fail_fast on for the only host, and is used through database/sql unless the row says otherwise.",
		"exactly_once is on only where the row says so. It cannot bring back a write that was acknowledged and not replicated.",
		"pgxpool has both hosts in its URL, with target_session_attrs=read-write. By default it has a long connect timeout; a short one would get it past a frozen host once the calls on it have timed out.",
		"hasql is given a checker that sees a read-only primary, which its own do not. Calls use WaitForPrimary, or for the only host Primary, to fail fast. It checks hosts every 5 s by default, and a shorter interval would shorten its times. The promotion or thaw falls in the middle of that interval, or evenly across it in several runs.",
	}, "\n- ") + "\n"
}
