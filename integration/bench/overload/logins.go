package main

import (
	"encoding/binary"
	"sync"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// postgresCancelCode stands where a login has the protocol's version: in the first
// message, after four bytes of length.
const postgresCancelCode = 80877102

// loginCounter tells what each connection through a proxy is for, from the first thing
// that its client sends. So it counts all contenders alike. The clients must not ask for TLS.
type loginCounter struct {
	engine dsn.Engine

	mu              sync.Mutex // guards the fields below
	seen            map[int]bool
	logins, cancels int
}

func newLoginCounter(engine dsn.Engine) *loginCounter {
	return &loginCounter{engine: engine, seen: map[int]bool{}}
}

// see is for [testdb.Proxy.Intercept].
func (c *loginCounter) see(chunk testdb.Chunk) testdb.Verdict {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !chunk.ToServer || c.seen[chunk.Conn] {
		return testdb.Pass
	}
	c.seen[chunk.Conn] = true
	if c.engine == dsn.Postgres && len(chunk.Data) >= 8 && binary.BigEndian.Uint32(chunk.Data[4:]) == postgresCancelCode {
		c.cancels++
	} else {
		c.logins++
	}
	return testdb.Pass
}

func (c *loginCounter) counts() (logins, cancels int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.logins, c.cancels
}
