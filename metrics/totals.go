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

// beginCollection begins a collection, and forgets what the last one did not mention.
func (t *totals) beginCollection() {
	t.previous, t.current = t.current, make(map[source]total, len(t.current))
}

// add takes a reading, and returns how much s has counted while on that pool.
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
