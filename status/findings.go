package status

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/phrase"
	"github.com/standfast-db/standfast/pool"
)

// jammedAfter is how long no connection must have changed hands, while callers want one, to be worth a finding.
const jammedAfter = 2 * time.Second

// finding is one thing that is wrong. Subject and Text make a sentence, which "since" may follow.
type finding struct {
	Tone          tone
	Subject, Text string
	// Since is zero where it is not known.
	Since time.Time
	// Cause has the details, if there are any.
	Cause string
	// Waiting counts the callers who wait because of it.
	Waiting int
	// InRow is true if the row of its host or alias has Cause too.
	InRow bool
	// Urgent is true if it may be doing harm, whether or not the aliases are ready.
	Urgent bool
	// Pool is empty for the audit trail. Host is the label of the host that it is about, if any.
	Pool, Host string
}

// Callers is for the end of the sentence.
func (f finding) Callers() string {
	if f.Waiting == 0 {
		return ""
	}
	return ", with " + phrase.Count(f.Waiting, "caller", "callers") + " waiting"
}

// findings lists what is wrong, the worst first. Among equals a cause comes before its effects.
func findings(r report) (found []finding) {
	for _, p := range r.Pools {
		found = append(found, r.hostFindings(p)...)
	}
	for _, a := range r.Aliases {
		if f, ok := r.aliasFinding(a); ok {
			f.Subject, f.Pool = "Alias "+a.Name, a.Pool
			found = append(found, f)
		}
	}
	if r.Audit != nil {
		found = append(found, auditFindings(r.Audit)...)
	}
	slices.SortStableFunc(found, func(a, b finding) int { return cmp.Compare(b.Tone, a.Tone) })
	return found
}

func (r report) hostFindings(p pool.PoolStats) []finding {
	aliasOut := slices.ContainsFunc(r.Aliases, func(a pool.AliasStats) bool { return a.Pool == p.Name && !isServing(a) })
	var load, faults []finding
	for _, h := range p.Hosts {
		label := dsn.Label(h.Addr, h.IP)
		about := func(f finding) finding {
			f.Pool, f.Host = p.Name, label
			f.Subject = fmt.Sprintf("%s %s of %s", cmp.Or(f.Subject, "Host"), label, p.Name)
			return f
		}
		if h.Stall.Cause != "" {
			load = append(load, about(stallFinding(h)))
		}
		holders := r.holders(func(held holder) bool { return !held.Outdated && held.isOn(p.Name, h) })
		q := queue{holders: holders, full: len(holders)+h.Reserved >= h.MaxConns, waiting: h.Waiting, overloaded: h.Overloaded, since: h.OverloadedSince}
		if f, ok := q.finding(r.Time); ok {
			load = append(load, about(f))
		}
		if f, ok := faultFinding(h); ok {
			if aliasOut {
				f.Tone = bad
			}
			faults = append(faults, about(f))
		}
	}
	// Of several hosts in trouble, the one that has failed last is the news.
	slices.SortStableFunc(faults, func(a, b finding) int { return b.Since.Compare(a.Since) })
	if aliasOut {
		return append(faults, load...)
	}
	return append(load, faults...)
}

func faultFinding(h pool.HostStats) (_ finding, ok bool) {
	f := finding{Tone: warn, Since: h.Since, Cause: h.Problem, InRow: true}
	switch {
	case h.State == pool.HostDown:
		f.Text = "has been down"
	case h.State == pool.HostRefusing:
		f.Text = "has been refusing connections"
	case h.State == pool.HostBarred:
		f.Text, f.Urgent = "has been barred", true
	case h.Problem == "":
		return f, false
	case h.Problem == hoststate.SlowProbe:
		f.Text, f.Since, f.Cause, f.Urgent = "has been "+h.Problem, h.ProblemSince, "", true
	case strings.HasPrefix(h.Problem, hoststate.FailedConnect):
		f.Text, f.Since = "has let no new connection in", h.ProblemSince
	default:
		f.Text, f.Since = "has been kept out", h.ProblemSince
	}
	return f, true
}

func stallFinding(h pool.HostStats) finding {
	f := finding{Tone: warn, Subject: "Calls to host", Text: "have had no answer", Since: h.Stall.Since, Cause: h.Stall.Message, InRow: true, Urgent: true}
	switch h.Stall.Cause {
	case pool.StallStandby:
		f.Tone, f.Subject, f.Text = bad, "Commits on host", "have waited for a synchronous standby"
	case pool.StallLock:
		f.Text = "have waited for a lock"
	case pool.StallSlow:
		f.Text = "have been slow"
	case pool.StallUnknown:
	}
	if h.Overloaded {
		f.Tone = bad
	}
	return f
}

func (r report) aliasFinding(a pool.AliasStats) (_ finding, ok bool) {
	f := finding{Tone: bad, Cause: a.Problem, InRow: true, Waiting: a.Waiting, Urgent: true}
	switch {
	case a.Tripped:
		f.Text, f.Since = "has been failing fast", a.TrippedSince
		return f, true
	case !a.Ready:
		f.Text, f.Since = "has had no suitable host", a.ProblemSince
		return f, true
	case a.MaxConns == 0:
		return finding{}, false
	}
	holders := r.holders(func(held holder) bool { return held.Alias == a.Name })
	q := queue{holders: holders, full: len(holders) >= a.MaxConns, waiting: a.Waiting, overloaded: a.Overloaded, since: a.OverloadedSince, limit: " at its own max_conns"}
	return q.finding(r.Time)
}

// queue is that of a host, or of an alias's cap.
type queue struct {
	holders    []holder // the oldest first
	full       bool
	waiting    int
	overloaded bool
	since      time.Time // of the overload
	limit      string    // names it, for the end of a sentence
}

func (q queue) finding(now time.Time) (_ finding, ok bool) {
	f := finding{Tone: warn, Cause: heldBy(q.holders), Waiting: q.waiting, Urgent: true}
	var lastLent time.Time
	if n := len(q.holders); n > 0 {
		lastLent = q.holders[n-1].Since
	}
	jammed := q.full && !lastLent.IsZero() && now.Sub(lastLent) >= jammedAfter
	switch {
	case jammed && q.overloaded:
		f.Tone = bad
		fallthrough
	case jammed && q.waiting > 0:
		f.Text, f.Since = "has had no connection to give"+q.limit, lastLent
	case q.overloaded:
		f.Text, f.Since = "has been overloaded"+q.limit, q.since
	default:
		return f, false
	}
	return f, true
}

// heldBy counts holders by their alias and state, the most first.
func heldBy(holders []holder) string {
	type kind struct {
		alias string
		state pool.HolderState
	}
	counts := map[kind]int{}
	for _, h := range holders {
		counts[kind{h.Alias, h.State}]++
	}
	var parts []string
	for _, k := range slices.SortedFunc(maps.Keys(counts), func(a, b kind) int {
		return cmp.Or(counts[b]-counts[a], cmp.Compare(a.alias, b.alias), cmp.Compare(a.state, b.state))
	}) {
		parts = append(parts, fmt.Sprintf("%s holds %d (%s)", k.alias, counts[k], k.state))
	}
	return strings.Join(parts, ", ")
}

func (r report) holders(match func(holder) bool) (matching []holder) {
	for _, h := range r.Holders {
		if match(h) {
			matching = append(matching, h)
		}
	}
	return matching
}

func (h holder) isOn(poolName string, host pool.HostStats) bool {
	return h.Pool == poolName && h.Host == host.Addr && h.IP == host.IP
}

func auditFindings(a *auditReport) (found []finding) {
	add := func(f finding) {
		f.Tone, f.Subject = warn, "The audit trail"
		found = append(found, f)
	}
	entries := func(n int64) string { return phrase.Count(n, "entry", "entries") }
	if a.FolderProblem != "" {
		add(finding{Text: "has no file to fall back on", Cause: a.FolderProblem})
	}
	if a.Backlog > 0 {
		add(finding{Text: "has " + entries(a.Backlog) + " on disk, waiting for replay", Since: a.BacklogSince, Cause: a.ReplayProblem})
	}
	if a.Failed > 0 {
		add(finding{Text: "could not store " + entries(a.Failed)})
	}
	if n := max(a.SetAside, a.Rejected+a.Damaged); n > 0 {
		add(finding{Text: "has set aside " + entries(n) + " for a person to look at"})
	}
	return found
}
