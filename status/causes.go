package status

import (
	"maps"
	"slices"
	"strings"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/wiring/eventjson"
	"github.com/standfast-db/standfast/pool"
)

// causes are the errors that the page has given for one pool. The error of an alias quotes
// those of its hosts, and events quote both, so most need no repeating.
type causes []string

// quote returns an error as that of an alias would quote it. host is empty unless it is about one.
func quote(host, text string) string {
	if host == "" || text == "" {
		return text
	}
	return host + ": " + text
}

func (c causes) has(cause string) bool {
	return slices.ContainsFunc(c, func(given string) bool { return strings.Contains(cause, given) || strings.Contains(given, cause) })
}

// once returns text, or "" if the page has given that cause already.
func (c *causes) once(host, text string) string {
	if text == "" || c.has(quote(host, text)) {
		return ""
	}
	*c = append(*c, quote(host, text))
	return text
}

// withCausesOnce returns r without the errors that repeat another. A cause stays in the headline,
// or else on the row of its host, or of the first alias, or with the first event of its outage.
func withCausesOnce(r report, headline finding) report {
	r.Pools, r.Aliases, r.Events = slices.Clone(r.Pools), slices.Clone(r.Aliases), slices.Clone(r.Events)
	for i := range r.Pools {
		p := &r.Pools[i]
		var present causes
		if headline.Pool == p.Name && headline.InRow {
			present.once(headline.Host, headline.Cause)
		}
		p.Hosts = slices.Clone(p.Hosts)
		for j := range p.Hosts {
			h, label := &p.Hosts[j], dsn.Label(p.Hosts[j].Addr, p.Hosts[j].IP)
			shortenStallEvents(r.Events, p.Name, *h)
			h.Problem, h.Stall.Message = present.once(label, h.Problem), present.once(label, h.Stall.Message)
		}
		for j, a := range r.Aliases {
			if a.Pool == p.Name {
				r.Aliases[j].Problem = present.once("", a.Problem)
			}
		}
		dropRepeats(r.Events, p.Name, present)
	}
	return r
}

// shortenStallEvents is for those of a stall that goes on, whose cause is given above them.
func shortenStallEvents(events []eventjson.Event, poolName string, h pool.HostStats) {
	for i, e := range events {
		onHost := e.Pool == poolName && e.Host == h.Addr && e.IP == h.IP
		if e.Kind == pool.EventStalled && onHost && h.Stall.Cause != "" && e.Time.After(h.Stall.Since) {
			events[i].Message = "calls hang on the host, although it answers"
		}
	}
}

// dropRepeats clears the repeated errors of one pool's events. A host or alias that has recovered
// starts afresh, so that an earlier outage with the same cause still shows it.
func dropRepeats(events []eventjson.Event, poolName string, present causes) {
	type subject struct{ alias, host, ip string }
	subjectOf := func(e eventjson.Event) subject { return subject{e.Alias, e.Host, e.IP} }
	recovers := func(e eventjson.Event) bool { return e.Kind == pool.EventHostUp || e.Kind == pool.EventCleared }
	open := map[subject]causes{} // of the outages that had not ended by then
	for i, e := range events {
		if e.Pool != poolName {
			continue
		}
		if recovers(e) {
			delete(open, subjectOf(e))
		}
		cause := quote(dsn.Label(e.Host, e.IP), e.Error)
		if cause == "" {
			continue
		}
		ended := slices.ContainsFunc(events[i:], func(later eventjson.Event) bool {
			return later.Pool == poolName && recovers(later) && subjectOf(later) == subjectOf(e)
		})
		given := slices.Concat(slices.Collect(maps.Values(open))...)
		if given.has(cause) || !ended && present.has(cause) {
			events[i].Error = ""
		}
		if e.Kind == pool.EventHostDown || e.Kind == pool.EventTripped {
			open[subjectOf(e)] = append(open[subjectOf(e)], cause)
		}
	}
}
