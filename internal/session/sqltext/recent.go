package sqltext

import (
	"hash/maphash"
	"sync"

	"github.com/standfast-db/standfast/internal/dsn"
)

// maxRecentText bounds the length of a text whose summary is kept. So a table holds at most 256 KiB of text.
const maxRecentText = 2 << 10

// recent holds the summaries of some texts, by their hash. A service sends the same few again and again.
type recent [128]struct {
	engine  dsn.Engine
	query   string
	summary Summary
}

// recents has about one table for each processor, so that callers need no lock.
var recents = sync.Pool{New: func() any { return new(recent) }}

var recentSeed = maphash.MakeSeed()

// Of returns the summary of query, in time that is linear in its length.
func Of(engine dsn.Engine, query string) Summary {
	if len(query) > maxRecentText {
		return read(engine, query)
	}
	table := recents.Get().(*recent)
	defer recents.Put(table)
	entry := &table[maphash.String(recentSeed, query)%uint64(len(table))]
	if entry.query != query || entry.engine != engine {
		entry.engine, entry.query, entry.summary = engine, query, read(engine, query)
	}
	return entry.summary
}

func read(engine dsn.Engine, query string) Summary {
	r := NewReader(engine)
	r.Add(query)
	return r.Summary()
}
