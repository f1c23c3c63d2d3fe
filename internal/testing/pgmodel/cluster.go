// Package pgmodel imitates a PostgreSQL primary and its synchronous standby, in memory and on the
// wire. The real pool and the real pgx run against it inside a testing/synctest bubble.
//
// It knows the statements that the library sends, and a few on one table of the user's: see
// statements.go. Any other statement fails the test. Package modelpool opens a pool on it.
package pgmodel

import (
	"context"
	"net"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// URL names both hosts. It is meant for [Cluster.Dial], which opens no socket.
const URL = "postgres://app@" + primaryAddr + "," + standbyAddr + "/shop?sslmode=disable"

const primaryAddr, standbyAddr = "127.0.0.1:5001", "127.0.0.1:5002"

// Cluster is two hosts with the same data. It is safe for concurrent use.
type Cluster struct {
	t  testing.TB
	wg sync.WaitGroup // of the sessions

	// mu guards all of the model. A session holds it except while it waits.
	mu      sync.Mutex
	changed *sync.Cond

	hosts       map[string]*host
	writer      *host
	timeline    int
	databaseOID int
	clockAhead  time.Duration
	maxSessions int    // of one host; zero is no limit
	refusal     string // the SQLSTATE with which each login fails, if any
	sessions    map[uint32]*session
	lastPID     uint32

	items   []int64
	commits map[string]CommitRow // nil while there is no commit table

	faults []scripted
	log    []string
}

type host struct {
	down, readOnly bool
	boot           int
}

// New starts a cluster, which ends with the test. The test fails if a fault has not happened by then.
func New(t testing.TB) *Cluster {
	c := &Cluster{t: t, timeline: 1, databaseOID: 16384, sessions: map[uint32]*session{}}
	c.changed = sync.NewCond(&c.mu)
	c.hosts = map[string]*host{primaryAddr: {boot: 1000}, standbyAddr: {boot: 2000}}
	c.writer = c.hosts[primaryAddr]
	t.Cleanup(func() {
		c.change(func() {
			for _, h := range c.hosts {
				c.stop(h)
			}
			for _, f := range c.faults {
				t.Errorf("pgmodel: no statement has begun with %q", f.prefix)
			}
		})
		c.wg.Wait()
	})
	return c
}

// change runs do under the lock, and wakes the sessions that wait.
func (c *Cluster) change(do func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	do()
	c.changed.Broadcast()
}

// Dial is for pool.WithDialer.
func (c *Cluster) Dial(_ context.Context, _, address string) (net.Conn, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	h := c.hosts[address]
	if h == nil || h.down {
		return nil, &net.OpError{Op: "dial", Net: "tcp", Err: syscall.ECONNREFUSED}
	}
	client, server := newSockets(address)
	c.lastPID++
	s := newSession(c, h, c.lastPID, server)
	c.sessions[s.pid] = s
	c.wg.Go(s.serve)
	return client, nil
}

func (c *Cluster) stop(h *host) {
	h.down = true
	for _, s := range c.sessions {
		if s.host == h {
			s.end()
		}
	}
}

// Down stops the writer. Its connections close, and it refuses new ones.
func (c *Cluster) Down() { c.change(func() { c.stop(c.writer) }) }

// Up starts the writer again.
func (c *Cluster) Up() { c.change(func() { c.writer.down, c.writer.boot = false, c.writer.boot+1 }) }

// Promote makes the standby the writer. The former one goes on running unless it is Down, and refuses writes.
func (c *Cluster) Promote() {
	c.change(func() { c.writer, c.timeline = c.hosts[standbyAddr], c.timeline+1 })
}

// FailOver is Down and Promote.
func (c *Cluster) FailOver() {
	c.Down()
	c.Promote()
}

// SetReadOnly has the writer refuse or accept writes.
func (c *Cluster) SetReadOnly(on bool) { c.change(func() { c.writer.readOnly = on }) }

// SetClock puts the hosts' clocks ahead of the test's, or behind it.
func (c *Cluster) SetClock(ahead time.Duration) { c.change(func() { c.clockAhead = ahead }) }

// BecomeCopy gives the database another OID, as a restored dump has.
func (c *Cluster) BecomeCopy() { c.change(func() { c.databaseOID++ }) }

// LimitSessions has each host refuse a login beyond n.
func (c *Cluster) LimitSessions(n int) { c.change(func() { c.maxSessions = n }) }

// RefuseLogins has each host answer a login with that SQLSTATE. The empty one lets clients in again.
func (c *Cluster) RefuseLogins(code string) { c.change(func() { c.refusal = code }) }

// Sessions counts those on the writer, and those of them that have a transaction open.
func (c *Cluster) Sessions() (all, inTx int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.countSessions(c.writer)
}

func (c *Cluster) countSessions(h *host) (all, inTx int) {
	for _, s := range c.sessions {
		if s.host == h && !s.ended {
			all++
			if s.tx.open {
				inTx++
			}
		}
	}
	return all, inTx
}

// Items returns the ids of the committed rows of items, in the order of their commits.
func (c *Cluster) Items() []int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.Clone(c.items)
}

// Log returns the statements that have begun to run and start with prefix, in lower case and with
// single spaces. A Parse message is logged as "prepare " and its statement, and a login as "login".
func (c *Cluster) Log(prefix string) (statements []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, statement := range c.log {
		if strings.HasPrefix(statement, prefix) {
			statements = append(statements, statement)
		}
	}
	return statements
}

// Ran counts what Log returns.
func (c *Cluster) Ran(prefix string) int { return len(c.Log(prefix)) }

// Exec runs and commits one statement as another client of the writer. It meets no fault and is not logged.
func (c *Cluster) Exec(statement string) {
	c.change(func() {
		s := &session{Cluster: c, host: c.writer}
		if _, err := s.run(normalize(statement)); err != nil {
			c.t.Errorf("pgmodel: %s: %v", statement, err)
		}
		s.commit()
	})
}
