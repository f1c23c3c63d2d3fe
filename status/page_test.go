package status

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/wiring/eventjson"
	"github.com/standfast-db/standfast/pool"
)

var now = time.Date(2026, 3, 1, 3, 0, 0, 0, time.UTC)

func healthy() report {
	return report{Time: now, Audit: &auditReport{auditStats: auditStats{Written: 9, Spooled: 2, Replayed: 2}}, Stats: pool.Stats{
		Aliases: []pool.AliasStats{{Name: "A", Pool: "first", Ready: true, Lost: 3}, {Name: "B", Pool: "second", Ready: true}},
		Pools: []pool.PoolStats{
			{Name: "first", Failovers: 1, Hosts: []pool.HostStats{{Addr: "a:1", State: pool.HostWriter}}},
			{Name: "second", Hosts: []pool.HostStats{{Addr: "b:1", State: pool.HostReader, Since: now}}},
		},
	}}
}

func TestVerdict(t *testing.T) {
	const oneThing = "Every alias is ready, but 1 thing needs a look"
	host := func(state pool.HostState, problem string) func(*report) {
		return func(r *report) { r.Pools[1].Hosts[0].State, r.Pools[1].Hosts[0].Problem = state, problem }
	}
	for _, c := range []struct {
		change   func(*report)
		tone     tone
		headline string
		finding  finding
	}{
		{host(pool.HostDown, "x"), warn, oneThing, finding{"Host b:1 of second", "has been down", now}},
		{host(pool.HostRefusing, "x"), warn, oneThing, finding{"Host b:1 of second", "has been refusing connections", now}},
		{host(pool.HostBarred, "x"), warn, oneThing, finding{"Host b:1 of second", "has been barred", now}},
		{host(pool.HostReader, "late"), warn, oneThing, finding{Subject: "Host b:1 of second", Text: "has a problem: late"}},
		{
			func(r *report) { r.Pools[1].Hosts[0].Overloaded, r.Pools[1].Hosts[0].Waiting = true, 40 },
			warn, oneThing, finding{Subject: "Host b:1 of second", Text: "is overloaded and turns callers away, with 40 callers waiting"},
		},
		{
			func(r *report) { r.Aliases[1].Overloaded = true },
			warn, oneThing, finding{Subject: "Alias B", Text: "is overloaded and turns callers away at its own max_conns"},
		},
		{func(r *report) { r.Audit.Backlog = 1 }, warn, oneThing, finding{Subject: "The audit trail", Text: "has 1 entry on disk, waiting for replay"}},
		{func(r *report) { r.Audit.Failed = 1 }, warn, oneThing, finding{Subject: "The audit trail", Text: "could not store 1 entry"}},
		{func(r *report) { r.Audit.SetAside = 2 }, warn, oneThing, finding{Subject: "The audit trail", Text: "has set aside 2 entries for a person to look at"}},
		{
			func(r *report) { r.Aliases[1].Tripped, r.Aliases[1].TrippedSince = true, now },
			bad, "1 of 2 aliases not ready", finding{"Alias B", "has been failing fast", now},
		},
		{
			func(r *report) { r.Aliases[1].Ready, r.Aliases[1].Waiting = false, 4 },
			bad, "1 of 2 aliases not ready", finding{Subject: "Alias B", Text: "has no suitable host, with 4 callers waiting"},
		},
	} {
		r := healthy()
		c.change(&r)
		assert.Equal(t, summary{Tone: c.tone, Headline: c.headline, Findings: []finding{c.finding}}, summarize(r))
	}
	assert.Equal(t, summary{Tone: good, Headline: "Every alias is ready"}, summarize(healthy()), "past trouble is no alarm")
}

func TestALargeOutageFitsTheSummary(t *testing.T) {
	r := healthy()
	r.Aliases = slices.Repeat([]pool.AliasStats{{Name: "A", Pool: "first"}}, 1000)
	v := summarize(r)
	assert.Len(t, v.Findings, 8)
	assert.Equal(t, 992, v.More)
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
		"B":   func(r *report) { r.Aliases[1].Overloaded = true },
		"b:1": func(r *report) { r.Pools[1].Hosts[0].Overloaded = true },
	} {
		r := healthy()
		change(&r)
		body, err := render(r)
		require.NoError(t, err)
		assert.Regexp(t, "<th>"+row+`</th>\s*<td>.*`+tag, string(body))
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
	r.Events = slices.Concat(outage, []eventjson.Event{{Kind: pool.EventHostUp, Pool: "first", Host: "a:1"}})
	assert.Equal(t, 1, count(r, "no answer"), "one that is over")

	r.Events = slices.Concat(r.Events, outage)
	r.Pools[0].Hosts[0].State, r.Pools[0].Hosts[0].Problem = pool.HostDown, "no answer"
	r.Aliases = slices.Repeat([]pool.AliasStats{{Pool: "first", Problem: "no suitable host: " + quoted}}, 3)
	assert.Equal(t, 2, count(r, "no answer"), "and one that is not")

	r.Pools[1].Hosts[0].State, r.Pools[1].Hosts[0].Problem = pool.HostDown, "no answer"
	assert.Equal(t, 3, count(r, "no answer"), "and another host's")

	r = healthy()
	r.Aliases = slices.Repeat([]pool.AliasStats{{Pool: "first", Problem: "no suitable host: a:1: it is read-only"}}, 3)
	r.Events = []eventjson.Event{{Kind: pool.EventTripped, Pool: "first", Error: "a:1: it is read-only"}}
	assert.Equal(t, 1, count(r, "it is read-only"), "where no host has a problem")
}

func TestTextStaysText(t *testing.T) {
	const s = `"><i>&`
	body, err := render(report{
		Time: now,
		Stats: pool.Stats{
			Aliases: []pool.AliasStats{{Name: s, Description: s, Pool: s, Problem: s + "of the alias"}},
			Pools:   []pool.PoolStats{{Name: s, URL: s, Hosts: []pool.HostStats{{Addr: s, Problem: s}}}},
		},
		Events: []eventjson.Event{{Kind: s, Pool: s, Alias: s, Message: s, Error: s}},
	})
	require.NoError(t, err)
	assert.NotContains(t, string(body), "<i>")
	assert.Equal(t, 16, strings.Count(string(body), "&#34;&gt;&lt;i&gt;&amp;"))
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
