package testdb

import (
	"strings"
	"sync/atomic"
)

// LoseReply makes p cut the connection that next sends text, in any letter case,
// when the server begins to answer. The result reports whether it has.
func (p *Proxy) LoseReply(text string) (lost func() bool) {
	const done = -1
	var conn atomic.Int64
	text = strings.ToLower(text)
	p.Intercept(func(chunk Chunk) Verdict {
		switch {
		case chunk.ToServer && strings.Contains(strings.ToLower(string(chunk.Data)), text):
			conn.CompareAndSwap(0, int64(chunk.Conn))
		case !chunk.ToServer && conn.CompareAndSwap(int64(chunk.Conn), done):
			return Cut
		}
		return Pass
	})
	return func() bool { return conn.Load() == done }
}
