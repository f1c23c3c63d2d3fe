package mysql

import (
	"container/list"
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine/servererr"
	"github.com/standfast-db/standfast/internal/task"
)

const (
	errUnknownStatement = 1243
	errTooManyPrepared  = 1461
	errNeedsReprepare   = 1615

	// A text over longText is cached only if the caller has prepared it. Beside the
	// latest of those, a cache keeps as many as fit in maxLongTexts. That bounds its
	// memory, here and on the server.
	longText     = 64 << 10
	maxLongTexts = 1 << 20
	// cachePause is how long nothing is cached after the server's limit was hit.
	cachePause = 5 * time.Minute
	// maxPrepareRetries bounds the retries of a prepare that hit that limit. The
	// server does not acknowledge a closed statement, so room can appear late.
	maxPrepareRetries = 7
)

// cache keeps the prepared statements of one connection, and closes the least
// recently used. Conn.mu guards it.
type cache struct {
	size   int
	byText map[string]*list.Element
	order  list.List // of *cached, the most recent first
}

type cached struct {
	text string
	stmt rawStmt
	// preparedAt, and the types of the arguments that it has run with, matter on MySQL 8.
	preparedAt time.Time
	argTypes   []argType
}

// entry returns nil if text is not cached.
func (c *cache) entry(text string) *cached {
	if e := c.byText[text]; e != nil {
		return e.Value.(*cached)
	}
	return nil
}

func (c *cache) get(text string) rawStmt {
	e := c.byText[text]
	if e == nil {
		return nil
	}
	c.order.MoveToFront(e)
	return e.Value.(*cached).stmt
}

func (c *cache) put(text string, stmt rawStmt) {
	if c.byText == nil {
		c.byText = map[string]*list.Element{}
	}
	c.byText[text] = c.order.PushFront(&cached{text: text, stmt: stmt, preparedAt: time.Now()})
	c.trim(c.size)
	if len(text) > longText {
		c.trimLongTexts()
	}
}

// trimLongTexts is called when the most recent statement is a long one.
func (c *cache) trimLongTexts() {
	total := 0
	for e := c.order.Front().Next(); e != nil; {
		text := e.Value.(*cached).text
		e = e.Next()
		if len(text) > longText {
			if total += len(text); total > maxLongTexts {
				c.remove(text)
			}
		}
	}
}

// keepOnly closes all statements but that for text.
func (c *cache) keepOnly(text string) {
	if c.get(text) == nil {
		c.trim(0)
	}
	c.trim(1)
}

func (c *cache) remove(text string) {
	if e := c.byText[text]; e != nil {
		delete(c.byText, text)
		c.order.Remove(e).(*cached).stmt.Close() // a failure shows on the transport
	}
}

func (c *cache) trim(size int) {
	for c.order.Len() > size {
		c.remove(c.order.Back().Value.(*cached).text)
	}
}

// stmtLimit handles the server's max_prepared_stmt_count, which counts the
// statements of all clients together. It lists a driver's connections, so that
// one which hits the limit can empty the caches of the others.
type stmtLimit struct {
	until atomic.Pointer[time.Time]

	mu    sync.Mutex
	conns map[*Conn]dsn.Addr
}

func (c *stmtLimit) register(conn *Conn, addr dsn.Addr) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.conns == nil {
		c.conns = map[*Conn]dsn.Addr{}
	}
	c.conns[conn] = addr
}

func (c *stmtLimit) unregister(conn *Conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.conns, conn)
}

func (c *stmtLimit) recentlyHit() bool {
	until := c.until.Load()
	return until != nil && time.Now().Before(*until)
}

// freeStatements pauses caching, and empties the caches of conn and of the idle
// connections to its host. Busy ones empty theirs at their next prepared
// statement.
func (c *stmtLimit) freeStatements(conn *Conn) {
	c.until.Store(new(time.Now().Add(cachePause)))
	conn.cache.trim(0)
	c.mu.Lock()
	others := slices.DeleteFunc(slices.Collect(maps.Keys(c.conns)), func(other *Conn) bool { return c.conns[other] != c.conns[conn] })
	c.mu.Unlock()
	for _, other := range others {
		if other.mu.TryLock() {
			if !other.busy {
				other.cache.trim(0)
			}
			other.mu.Unlock()
		}
	}
}

// prepareCached returns the prepared statement for text, from the cache if it
// can, and adds it to the cache if keep is true. If inCache is false, the caller
// must close it. c.mu must be held.
func (c *Conn) prepareCached(ctx context.Context, text string, keep bool) (stmt rawStmt, inCache bool, err error) {
	stmtLimit := &c.driver.stmtLimit
	if stmtLimit.recentlyHit() {
		c.cache.trim(0)
	} else if stmt := c.cache.get(text); stmt != nil {
		return stmt, true, nil
	}
	if stmt, err = c.prepare(ctx, text); err != nil {
		return nil, false, err
	}
	if inCache = keep && c.cache.size > 0 && !stmtLimit.recentlyHit(); inCache {
		c.cache.put(text, stmt)
	}
	return stmt, inCache, nil
}

// prepare returns a new statement. If the server has no room for it, it empties the caches.
func (c *Conn) prepare(ctx context.Context, text string) (rawStmt, error) {
	raw, err := c.raw.Prepare(text)
	for try := 0; servererr.MySQLNumber(err) == errTooManyPrepared && c.cache.size > 0 && try < maxPrepareRetries; try++ {
		c.driver.stmtLimit.freeStatements(c)
		if task.Sleep(ctx, time.Millisecond<<try) != nil {
			return nil, err
		}
		raw, err = c.raw.Prepare(text)
	}
	if err != nil {
		return nil, err
	}
	return raw.(rawStmt), nil
}
