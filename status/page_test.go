package status

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/wiring/eventjson"
	"github.com/standfast-db/standfast/pool"
)

var now = time.Date(2026, 3, 1, 3, 0, 0, 0, time.UTC)

func healthy() report {
	return report{Time: now, Audit: &auditReport{auditStats: auditStats{Written: 9, Spooled: 2, Replayed: 2}}, Stats: pool.Stats{
		Aliases: []pool.AliasStats{{Name: "A", Pool: "first", Ready: true, Lost: 3}, {Name: "B", Pool: "second", Ready: true}},
		Pools: []pool.PoolStats{
			{Name: "first", Failovers: 1, Hosts: []pool.HostStats{{Addr: "a:1", State: pool.HostWriter}}},
			{Name: "second", Hosts: []pool.HostStats{{Addr: "b:1", State: pool.HostReader, Since: now, MaxConns: 4}}},
		},
	}}
}

func verdict(r report) summary { return summarize(r, findings(r)) }

// held returns n holders on the second pool's host.
func held(n int, alias string, state pool.HolderState, age time.Duration) []holder {
	return slices.Repeat([]holder{{Holder: pool.Holder{Alias: alias, Pool: "second", Host: "b:1", State: state, Since: now.Add(-age)}}}, n)
}

func TestTheFirstLineSaysWhatIsWrongAndSinceWhen(t *testing.T) {
	const since, harmless = " since 02:59:00 UTC (1 min 0 s)", ". Every alias is ready"
	then := now.Add(-time.Minute)
	fault := func(state pool.HostState) func(*report, *pool.HostStats) {
		return func(_ *report, h *pool.HostStats) { h.State, h.Problem, h.Since = state, "why", then }
	}
	problem := func(text string) func(*report, *pool.HostStats) {
		return func(_ *report, h *pool.HostStats) { h.Problem, h.ProblemSince = text, then }
	}
	stall := func(cause pool.StallCause) func(*report, *pool.HostStats) {
		return func(_ *report, h *pool.HostStats) { h.Stall = pool.Stall{Cause: cause, Since: then, Message: "why"} }
	}
	for _, c := range []struct {
		change          func(*report, *pool.HostStats)
		tone            tone
		headline, cause string
	}{
		{func(*report, *pool.HostStats) {}, good, "Every alias is ready", ""},
		{fault(pool.HostDown), warn, "Host b:1 of second has been down" + since + harmless, "why"},
		{fault(pool.HostRefusing), warn, "Host b:1 of second has been refusing connections" + since + harmless, "why"},
		{fault(pool.HostBarred), warn, "Host b:1 of second has been barred" + since, "why"},
		{problem("late"), warn, "Host b:1 of second has been kept out" + since + harmless, "late"},
		{problem(hoststate.SlowProbe), warn, "Host b:1 of second has been slow to answer a probe" + since, ""},
		{problem(hoststate.FailedConnect + "full"), warn, "Host b:1 of second has let no new connection in" + since + harmless, "the last connect failed: full"},

		{stall(pool.StallLock), warn, "Calls to host b:1 of second have waited for a lock" + since, "why"},
		{stall(pool.StallSlow), warn, "Calls to host b:1 of second have been slow" + since, "why"},
		{stall(pool.StallUnknown), warn, "Calls to host b:1 of second have had no answer" + since, "why"},
		{func(r *report, h *pool.HostStats) {
			stall(pool.StallStandby)(r, h)
			r.Pools[0].Hosts[0].State = pool.HostDown
		}, bad, "Commits on host b:1 of second have waited for a synchronous standby" + since, "why"},
		{func(r *report, h *pool.HostStats) { // the cause comes before its effect
			stall(pool.StallLock)(r, h)
			h.Overloaded, r.Holders = true, held(4, "B", pool.HolderRunning, time.Minute)
		}, bad, "Calls to host b:1 of second have waited for a lock" + since, "why"},

		{func(r *report, h *pool.HostStats) {
			h.Overloaded, h.OverloadedSince, h.Waiting = true, then, 40
			r.Holders = slices.Concat(held(1, "A", pool.HolderPinned, time.Hour), held(3, "B", pool.HolderRunning, time.Second))
		}, warn, "Host b:1 of second has been overloaded" + since + ", with 40 callers waiting", "B holds 3 (running), A holds 1 (pinned)"},
		{func(r *report, h *pool.HostStats) {
			h.Overloaded, h.Reserved, r.Holders = true, 1, held(3, "B", pool.HolderRowsOpen, time.Minute)
		}, bad, "Host b:1 of second has had no connection to give" + since, "B holds 3 (rows open)"},
		{func(r *report, h *pool.HostStats) { // nobody has given up yet
			h.Waiting, r.Holders = 1, held(4, "B", pool.HolderPinned, time.Minute)
		}, warn, "Host b:1 of second has had no connection to give" + since + ", with 1 caller waiting", "B holds 4 (pinned)"},
		{func(r *report, _ *pool.HostStats) { r.Holders = held(4, "B", pool.HolderPinned, time.Hour) }, good, "Every alias is ready", ""},
		{func(r *report, h *pool.HostStats) { // the caller waits for a login
			h.Waiting, r.Aliases[1].Waiting, r.Holders = 1, 1, held(3, "B", pool.HolderPinned, time.Hour)
		}, good, "Every alias is ready", ""},
		{func(r *report, _ *pool.HostStats) {
			b := &r.Aliases[1]
			b.MaxConns, b.Overloaded, b.OverloadedSince = 2, true, then
		}, warn, "Alias B has been overloaded at its own max_conns" + since, ""},

		{func(r *report, _ *pool.HostStats) {
			r.Audit.Backlog, r.Audit.BacklogSince, r.Audit.ReplayProblem = 1, then, "denied"
		}, warn, "The audit trail has 1 entry on disk, waiting for replay" + since + harmless, "denied"},
		{func(r *report, _ *pool.HostStats) { r.Audit.Failed = 1 }, warn, "The audit trail could not store 1 entry" + harmless, ""},
		{func(r *report, _ *pool.HostStats) { r.Audit.SetAside = 2 }, warn, "The audit trail has set aside 2 entries for a person to look at" + harmless, ""},

		{func(r *report, _ *pool.HostStats) {
			r.Aliases[1].Tripped, r.Aliases[1].TrippedSince = true, then
		}, bad, "1 of 2 aliases not ready. Alias B has been failing fast" + since, ""},
		{func(r *report, _ *pool.HostStats) {
			b := &r.Aliases[1]
			b.Ready, b.Waiting, b.Problem, b.ProblemSince = false, 4, "why", then
		}, bad, "1 of 2 aliases not ready. Alias B has had no suitable host" + since + ", with 4 callers waiting", "why"},
		{func(r *report, h *pool.HostStats) { // neither another pool's host is the news, nor one that has long been down
			r.Aliases[1].Ready, r.Pools[0].Hosts[0].State = false, pool.HostDown
			h.State, h.Since = pool.HostDown, now.Add(-time.Hour)
			r.Pools[1].Hosts = append(r.Pools[1].Hosts, pool.HostStats{Addr: "b:2", State: pool.HostDown, Since: then, Problem: "why"})
		}, bad, "1 of 2 aliases not ready. Host b:2 of second has been down" + since, "why"},
	} {
		r := healthy()
		c.change(&r, &r.Pools[1].Hosts[0])
		v := verdict(r)
		assert.Equal(t, c.headline, v.Headline)
		assert.Equal(t, c.tone, v.Tone, c.headline)
		assert.Equal(t, c.cause, v.First.Cause, c.headline)
	}
}

func TestALargeOutageFitsThePage(t *testing.T) {
	r := healthy()
	r.Aliases = slices.Repeat([]pool.AliasStats{{Name: "A", Pool: "first"}}, 1000)
	v := verdict(r)
	assert.Len(t, v.Others, 7)
	assert.Equal(t, 992, v.More)

	r = healthy()
	r.Holders = held(1000, "B", pool.HolderRowsOpen, time.Minute)
	body, err := render(r)
	require.NoError(t, err)
	assert.Equal(t, 50, strings.Count(string(body), "rows open"))
	assert.Contains(t, string(body), "and 950 younger")
}

func TestTheWorstPoolAndTheNewestEventComeFirst(t *testing.T) {
	r := healthy()
	r.Aliases[1].Ready = false
	r.Events = []eventjson.Event{{Message: "the older"}, {Message: "the newer"}}
	body, err := render(r)
	require.NoError(t, err)
	assert.Regexp(t, `(?s)Pool second.*Pool first.*the newer.*the older`, string(body))
}

func TestOverloadIsMarkedAndComesFirst(t *testing.T) {
	const tag = `<span class="tag warn">overloaded</span>`
	for row, change := range map[string]func(*report){
		"B":   func(r *report) { r.Aliases[1].MaxConns, r.Aliases[1].Overloaded = 1, true },
		"b:1": func(r *report) { r.Pools[1].Hosts[0].Overloaded = true },
	} {
		r := healthy()
		change(&r)
		body, err := render(r)
		require.NoError(t, err)
		assert.Regexp(t, "<th>"+row+`</th>\s*<td class="state">.*`+tag, string(body))
		assert.Equal(t, 1, strings.Count(string(body), tag), row)
		assert.Regexp(t, `(?s)Pool second.*Pool first`, string(body))
	}
}

func TestOnlyAnAliasWithAReserveShowsOne(t *testing.T) {
	r := healthy()
	r.Aliases[1].ReservedConns = 2
	body, err := render(r)
	require.NoError(t, err)
	assert.Regexp(t, `(?s)<th>B</th>.*<small>2 reserved</small>`, string(body))
	assert.Equal(t, 1, strings.Count(string(body), "reserved"))
}

func TestFailedEntriesHaveATile(t *testing.T) {
	r := healthy()
	r.Audit.Failed = 3
	body, err := render(r)
	require.NoError(t, err)
	assert.Contains(t, string(body), `<dt>Failed</dt><dd class="hot">3</dd>`)
}

func TestEachOutageGivesItsCauseOnce(t *testing.T) {
	const quoted = "a:1: no answer; a:2: it is read-only"
	outage := []eventjson.Event{
		{Kind: pool.EventHostDown, Pool: "first", Host: "a:1", Error: "no answer"},
		{Kind: pool.EventTripped, Pool: "first", Alias: "A", Error: quoted},
		{Kind: pool.EventTripped, Pool: "first", Alias: "C", Error: quoted},
	}
	count := func(r report, cause string) int {
		body, err := render(r)
		require.NoError(t, err)
		return strings.Count(string(body), cause)
	}
	r := healthy()
	recovery := []eventjson.Event{
		{Kind: pool.EventHostUp, Pool: "first", Host: "a:1"},
		{Kind: pool.EventCleared, Pool: "first", Alias: "A"},
		{Kind: pool.EventCleared, Pool: "first", Alias: "C"},
	}
	r.Events = slices.Concat(outage, recovery)
	assert.Equal(t, 1, count(r, "no answer"), "one that is over")

	r.Events = slices.Concat(r.Events, outage)
	r.Pools[0].Hosts[0].State, r.Pools[0].Hosts[0].Problem = pool.HostDown, "no answer"
	r.Aliases = slices.Repeat([]pool.AliasStats{{Pool: "first", Problem: "no suitable host: " + quoted}}, 3)
	assert.Equal(t, 2, count(r, "no answer"), "and one that is not")

	r.Pools[1].Hosts[0].State, r.Pools[1].Hosts[0].Problem = pool.HostDown, "no answer"
	assert.Equal(t, 3, count(r, "no answer"), "and another host's")

	r = healthy()
	r.Pools[0].Hosts = append(r.Pools[0].Hosts, pool.HostStats{Addr: "a:2", State: pool.HostDown, Problem: "no route"})
	r.Events = slices.Concat([]eventjson.Event{
		outage[0], {Kind: pool.EventHostDown, Pool: "first", Host: "a:2", Error: "no route"},
		{Kind: pool.EventTripped, Pool: "first", Alias: "A", Error: "a:1: no answer; a:2: no route"},
	}, recovery)
	assert.Equal(t, 1, count(r, "no route"), "of a host that is still down, after the other is back")
	assert.Equal(t, 1, count(r, "no answer"), "of the other")

	r = healthy()
	r.Aliases = slices.Repeat([]pool.AliasStats{{Pool: "first", Problem: "no suitable host: a:1: it is read-only"}}, 3)
	r.Events = []eventjson.Event{{Kind: pool.EventTripped, Pool: "first", Error: "a:1: it is read-only"}}
	assert.Equal(t, 1, count(r, "it is read-only"), "where no host has a problem")
}

func TestAStallGivesItsCauseOnce(t *testing.T) {
	r := healthy()
	stalled := func(ago time.Duration, message string) eventjson.Event {
		return eventjson.Event{Time: now.Add(-ago), Kind: pool.EventStalled, Pool: "first", Host: "a:1", Message: message}
	}
	r.Events = []eventjson.Event{stalled(time.Hour, "an earlier one"), stalled(time.Second, "held by process 7, 2s old")}
	r.Pools[0].Hosts[0].Stall = pool.Stall{Cause: pool.StallLock, Since: now.Add(-time.Minute), Message: "held by process 7, 9s old"}
	body, err := render(r)
	require.NoError(t, err)
	assert.Equal(t, 1, strings.Count(string(body), "held by process 7"))
	assert.Contains(t, string(body), "an earlier one")
}

func TestTextStaysText(t *testing.T) {
	const s = `"><i>&`
	body, err := render(report{
		Time: now,
		Stats: pool.Stats{
			Aliases: []pool.AliasStats{{Name: s, Description: s, Pool: s, Problem: s + "of the alias"}},
			Pools:   []pool.PoolStats{{Name: s, URL: s, Hosts: []pool.HostStats{{Addr: s, Problem: s, Stall: pool.Stall{Cause: s, Message: "stall" + s}}}}},
		},
		Holders: []holder{{Holder: pool.Holder{Alias: s, Host: s, IP: s, State: s, Caller: s}, Text: s}},
		Events:  []eventjson.Event{{Kind: s, Pool: s, Alias: s, Message: s, Error: s}},
	})
	require.NoError(t, err)
	assert.NotContains(t, string(body), "<i>")
	assert.Equal(t, 25, strings.Count(string(body), "&#34;&gt;&lt;i&gt;&amp;"))
}

func TestTimes(t *testing.T) {
	p := page{report: report{Time: now}}
	for age, want := range map[time.Duration]string{
		-time.Second: "0 s", 59 * time.Second: "59 s", 61 * time.Second: "1 min 1 s",
		150 * time.Minute: "2 h 30 min", 49 * time.Hour: "2 d 1 h",
	} {
		assert.Equal(t, want, p.Age(now.Add(-age)))
	}
	assert.Equal(t, "02:00:00", p.Clock(now.Add(-time.Hour).In(time.FixedZone("", -8*3600))))
	assert.Equal(t, "2026-02-28 23:00:00", p.Clock(now.Add(-4*time.Hour)))
}
