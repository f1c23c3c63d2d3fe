package main

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const ms = time.Millisecond

func at(n int) time.Time { return time.Unix(1000, 0).Add(time.Duration(n) * ms) }

func made(id int64, began, ended int, o outcome) call { return call{id, at(began), at(ended), o} }

var story = moments{fault: at(100), writable: at(2100)}

func TestTallyOfAFailover(t *testing.T) {
	r := tally(history{
		{
			made(1, 0, 1, failed),         // before the fault
			made(2, 90, 91, acknowledged), // not replicated
			made(3, 101, 2110, failed),    // but it ran twice
			made(4, 2120, 2130, acknowledged),
			made(5, 2140, 2150, failed), // so it was not back yet
			made(6, 2160, 2400, acknowledged),
			made(7, 2410, 2420, acknowledged),
		},
		{
			made(8, 90, 91, acknowledged),
			made(9, 101, 2105, acknowledged), // by the old primary
			made(10, 2200, 2210, acknowledged),
		},
	}, story, map[int64]int{3: 2, 4: 1, 6: 1, 7: 1, 8: 1, 10: 1})
	assert.Equal(t, result{
		firstWrite: 30 * ms, allBack: 300 * ms, failed: 2, lost: 1, unreplicated: 1, doubled: 1, trip: never, callWhileDown: never,
	}, r)
}

func TestOneCallerLeftBehindIsNotBack(t *testing.T) {
	back := []call{made(1, 2110, 2120, acknowledged)}
	for name, other := range map[string][]call{
		"still waits": {made(2, 0, 1, acknowledged)},
		"fails again": {made(2, 2110, 2130, acknowledged), made(3, 2140, 2150, failed)},
		"has no call": nil,
	} {
		r := tally(history{back, other}, story, map[int64]int{1: 1, 2: 1})
		assert.Equal(t, never, r.allBack, name)
		assert.Equal(t, 20*ms, r.firstWrite, name)
	}
}

func TestTallyOfAnOutage(t *testing.T) {
	waits := []call{made(1, 101, 1101, failed)}
	r := tally(history{waits}, story, nil)
	assert.Equal(t, never, r.trip)
	assert.Equal(t, time.Second, r.callWhileDown)

	r = tally(history{waits, {
		made(2, 0, 1, refused), // before the fault
		made(3, 101, 600, refused), made(4, 610, 611, refused), made(5, 620, 622, refused), made(6, 630, 633, refused),
	}}, story, nil)
	assert.Equal(t, 500*ms, r.trip)
	assert.Equal(t, 2*ms, r.callWhileDown)
}

func TestTheWorstRunDecides(t *testing.T) {
	p, err := parseFlags([]string{"-engine=MariaDB", "-fault=killed,unfenced", "-contender=standfast", "-runs=3"})
	require.NoError(t, err)
	cells := p.cells()
	good := result{firstWrite: 150 * ms, allBack: 400 * ms, failed: maxConns, unreplicated: 5}
	cells[0].results = []result{good, good, good}
	cells[1].results = []result{good, good, good}
	assert.Contains(t, report(p, cells), "in 2 of 2 rows")

	cells[0].results[1] = result{firstWrite: 151 * ms, allBack: never, failed: maxConns + 1, doubled: 1}
	cells[1].results[1] = result{allBack: never, lost: 1}
	assert.Equal(t, []string{
		"Primary killed", "MariaDB", "Standfast", "150 ms (151 ms)", "400 ms (not back)", "8 (9)", "0", "0 (1)", "5",
		"**no**: first write, all callers back, calls failed, doubled",
	}, cells[0].row())
	assert.Equal(t, []string{"writes lost", "not back"}, cells[1].misses())
	assert.Contains(t, report(p, cells), "in 0 of 2 rows")
}

func TestNoCallMayFailWithExactlyOnce(t *testing.T) {
	p, err := parseFlags([]string{"-engine=postgres", "-fault=frozen,only-host", "-contender=standfast,standfast-once"})
	require.NoError(t, err)
	cells := p.cells()
	require.Len(t, cells, 3)
	for i := range cells {
		cells[i].results = []result{{failed: 1}}
	}
	assert.Empty(t, cells[0].misses())
	assert.Equal(t, []string{"calls failed"}, cells[1].misses())
	assert.Regexp(t, `With exactly_once.*≤ 400 ms +\| 0 `, report(p, cells))
}

func TestTheMedianOfFiveFirstWritesDecides(t *testing.T) {
	p, err := parseFlags([]string{"-engine=postgres", "-fault=killed", "-contender=standfast,standfast-once,pgxpool", "-runs=5"})
	require.NoError(t, err)
	cells := p.cells()
	for _, d := range []time.Duration{90 * ms, 10 * ms, 30 * ms, 40 * ms, 20 * ms} {
		assert.Empty(t, firstWriteTable(cells), "too few runs")
		for i := range cells {
			cells[i].results = append(cells[i].results, result{firstWrite: d + time.Duration(i)*ms})
		}
	}
	table := firstWriteTable(cells)
	assert.Regexp(t, `Standfast +\| 30 ms +\| 10 ms +\| 90 ms +\| yes`, table)
	assert.Regexp(t, `exactly_once +\| 31 ms .*\*\*no\*\*`, table)
	assert.NotContains(t, table, "pgxpool")
	assert.Contains(t, report(p, cells), table+"Standfast met all its targets in 1 of 2 rows")
}

func TestRunsAreSpreadOverAPeersPeriod(t *testing.T) {
	c := cell{fault: faults[0], contender: contender{period: 5 * time.Second}}
	phase := func(round, runs int) time.Duration {
		return (warmUp(c, round, runs) + promoteAfter) % c.contender.period
	}
	assert.Equal(t, 2500*ms, phase(0, 1))
	assert.Equal(t, []time.Duration{1250 * ms, 3750 * ms}, []time.Duration{phase(0, 2), phase(1, 2)})
}

func TestBadFlags(t *testing.T) {
	for want, args := range map[string][]string{
		`unknown fault "melted"`: {"-fault=killed,melted"},
		"above zero":             {"-runs=0"},
		"works on that engine":   {"-engine=mariadb", "-contender=pgxpool"},
	} {
		_, err := parseFlags(args)
		assert.ErrorContains(t, err, want)
	}
}
