package metrics

// source names one counter in the registry's stats.
type source struct{ counter, owner, host string }

// totals keeps series from falling. A pool's counters start again when the pool
// is replaced, which an exporter of deltas would send as a negative count.
type totals struct{ previous, current map[source]total }

type total struct {
	pool         string
	reading, sum int64
}

// beginCollection starts a new round of readings. It forgets the sources that the
// last round did not read.
func (t *totals) beginCollection() {
	t.previous, t.current = t.current, make(map[source]total, len(t.current))
}

// add records a reading of s, and returns its running total. The total survives a
// reset of the counter, and starts again when s moves to another pool.
func (t *totals) add(s source, pool string, reading int64) int64 {
	was := t.previous[s]
	if reading < was.reading {
		was.reading = 0
	}
	if pool != was.pool {
		was.sum = 0
	}
	now := total{pool: pool, reading: reading, sum: was.sum + reading - was.reading}
	t.current[s] = now
	return now.sum
}
