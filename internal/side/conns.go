// Package side has the connections beside a pool's own, and the jobs that need one: probes,
// EFM's checks, and kills.
//
// They take no slot of the pool, as they must work while callers hold them all. All are opened,
// bounded, counted and closed by [Conns].
package side

import (
	"context"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
)

// Job is what a connection is for. Each has places of its own, so that none waits for another.
type Job int

// The jobs.
const (
	// Probe is the topology monitor's: a connection, and its replacement.
	Probe Job = iota
	// Check is EFM's question to the server that a call is stuck on.
	Check
	// Sample takes the writer's position, for reads of one's own writes.
	Sample
	// Kill ends a statement or a session of the pool.
	Kill
	// Task is other work as the pool's user, such as on the commit table.
	Task
)

// Max bounds the connections to one address. It is the sum of the jobs' places.
const Max = 10

var jobs = [...]struct {
	places int
	// keepFor is how long a released connection stays open unused.
	keepFor time.Duration
}{
	Probe: {2, 0}, Check: {2, time.Minute}, Sample: {1, time.Minute}, Kill: {1, 10 * time.Second}, Task: {4, 0},
}

// Conns are the side connections to one address. It is safe for concurrent use.
type Conns struct {
	endpoint *engine.Endpoint
	places   [len(jobs)]chan struct{} // with a value for each that is taken

	mu     sync.Mutex // guards the fields below; never held during I/O
	count  int        // of those that are idle, in use or being opened
	idle   []*Conn    // the most recently used last
	closed bool
}

// Conn is a side connection. Its holder must release or close it.
type Conn struct {
	engine.Link
	// Report is what its server said when it was opened.
	Report engine.Report
	// Reused is true if it has been idle, and so may have broken unseen.
	Reused bool

	conns  *Conns
	job    Job
	idleAt time.Time
	opened time.Time
}

// New returns a set that has no connection yet.
func New(endpoint *engine.Endpoint) *Conns {
	s := &Conns{endpoint: endpoint}
	for job := range jobs {
		s.places[job] = make(chan struct{}, jobs[job].places)
	}
	return s
}

// Endpoint returns the address that the connections lead to.
func (s *Conns) Endpoint() *engine.Endpoint { return s.endpoint }

// Get waits for one of the job's places. It returns an idle connection of that job if one suits,
// and otherwise dials. A nil suits takes none.
func (s *Conns) Get(ctx context.Context, job Job, o engine.DialOptions, suits func(*Conn) bool) (*Conn, error) {
	select {
	case s.places[job] <- struct{}{}:
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	c, evicted := s.take(job, suits)
	if c.Reused {
		return c, nil
	}
	hangUp(evicted)
	var err error
	if c.Link, c.Report, err = s.endpoint.Dial(engine.OnSide(ctx), o); err != nil {
		c.free()
		return nil, err
	}
	return c, nil
}

// take returns an idle connection that suits, or else one that has yet to be opened. The latter
// may need the room of an idle one, which is of the same job where there is a choice.
func (s *Conns) take(job Job, suits func(*Conn) bool) (c *Conn, evicted []*Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if i := slices.IndexFunc(s.idle, func(c *Conn) bool { return c.job == job && suits != nil && suits(c) }); i >= 0 {
		c = s.idle[i]
		s.idle, c.Reused = slices.Delete(s.idle, i, i+1), true
		return c, nil
	}
	if s.count == Max { // so one is idle, as the caller's place has no connection
		oldest := s.idle[max(0, slices.IndexFunc(s.idle, func(c *Conn) bool { return c.job == job }))]
		evicted = s.removeIdle(func(c *Conn) bool { return c == oldest })
	}
	s.count++
	return &Conn{conns: s, job: job, opened: time.Now()}, evicted
}

// Release keeps a connection that works for the job's next turn. A job keeps one to each server.
func (c *Conn) Release() {
	s := c.conns
	broken := c.Broken()
	s.mu.Lock()
	if broken || s.closed {
		s.mu.Unlock()
		c.Close()
		return
	}
	older := s.removeIdle(func(other *Conn) bool { return other.job == c.job && other.Report.SameServer(c.Report) })
	c.idleAt, s.idle = time.Now(), append(s.idle, c)
	s.mu.Unlock()
	hangUp(older)
	<-s.places[c.job]
}

// Close ends the connection, politely if it works.
func (c *Conn) Close() {
	if c.Transport.Err() == nil {
		c.Hangup()
	} else {
		c.Drop(net.ErrClosed)
	}
	c.free()
}

func (c *Conn) free() {
	s := c.conns
	s.mu.Lock()
	s.count--
	s.mu.Unlock()
	<-s.places[c.job]
}

// Count returns how many connections are open, or being opened.
func (s *Conns) Count() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.count
}

// Trim closes the idle connections that have been so for as long as their job keeps one, or are older than lifetime.
func (s *Conns) Trim(lifetime time.Duration) {
	s.closeIdle(func(c *Conn) bool {
		return time.Since(c.idleAt) >= jobs[c.job].keepFor || time.Since(c.opened) >= lifetime
	})
}

// CloseIdle closes the idle connections of a job.
func (s *Conns) CloseIdle(job Job) { s.closeIdle(func(c *Conn) bool { return c.job == job }) }

// Close closes the idle connections, and has each later one closed on its release.
func (s *Conns) Close() {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	s.closeIdle(func(*Conn) bool { return true })
}

func (s *Conns) closeIdle(match func(*Conn) bool) {
	s.mu.Lock()
	removed := s.removeIdle(match)
	s.mu.Unlock()
	hangUp(removed)
}

// removeIdle returns the idle connections that match, which the caller must hang up. s.mu is held.
func (s *Conns) removeIdle(match func(*Conn) bool) (removed []*Conn) {
	s.idle = slices.DeleteFunc(s.idle, func(c *Conn) bool {
		matches := match(c)
		if matches {
			removed = append(removed, c)
		}
		return matches
	})
	s.count -= len(removed)
	return removed
}

func hangUp(conns []*Conn) {
	for _, c := range conns {
		c.Hangup()
	}
}
