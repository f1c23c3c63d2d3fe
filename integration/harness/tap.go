package harness

import (
	"strings"
	"sync/atomic"

	"github.com/standfast-db/standfast/internal/testdb"
)

// LoseReply makes p cut the connection that next sends text, in any letter case,
// when the server begins to answer. The result reports whether it has.
func LoseReply(p *testdb.Proxy, text string) (lost func() bool) {
	const done = -1
	var conn atomic.Int64
	text = strings.ToLower(text)
	p.Intercept(func(chunk testdb.Chunk) testdb.Verdict {
		switch {
		case chunk.ToServer && strings.Contains(strings.ToLower(string(chunk.Data)), text):
			conn.CompareAndSwap(0, int64(chunk.Conn))
		case !chunk.ToServer && conn.CompareAndSwap(int64(chunk.Conn), done):
			return testdb.Cut
		}
		return testdb.Pass
	})
	return func() bool { return conn.Load() == done }
}
