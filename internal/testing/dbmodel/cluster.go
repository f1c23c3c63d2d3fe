// Package dbmodel imitates clusters of PostgreSQL, MariaDB and MySQL, in memory and on the wire. The
// real pool and the real drivers run against it inside a testing/synctest bubble.
//
// It knows the statements that the library sends, and a little SQL on tables of the user's. Any other
// statement fails the test. The suite integration/conformance keeps it true to real servers.
//
// The simulator breaks a [Cluster] at random. Other tests script their faults on a [Pair].
package dbmodel

import (
	"fmt"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/simnet"
)

// Flavour is the server that is imitated.
type Flavour string

// The flavours.
const (
	Postgres Flavour = "postgres"
	MariaDB  Flavour = "mariadb"
	MySQL    Flavour = "mysql"
)

// Engine returns the engine that the library uses for the flavour.
func (f Flavour) Engine() dsn.Engine {
	if f == Postgres {
		return dsn.Postgres
	}
	return dsn.MySQL
}

// Options describe a cluster. The functions are called with its lock held, and may be nil.
type Options struct {
	Flavour Flavour
	Network *simnet.Network
	// Nodes is the number of servers. The first is the primary, and the others follow it.
	Nodes int
	// Sync makes each commit wait, with no timeout, until one standby has received it.
	Sync bool
	// Lag is how long a standby takes to receive a commit, and again to apply it.
	Lag func() time.Duration
	// Committed is told of each commit as a node logs it.
	Committed func(Commit)
	// Trace is told of each statement as it begins to run.
	Trace func(node *Node, session uint32, statement fmt.Stringer)
}

// Cluster is a set of servers. It and its parts are safe for concurrent use.
type Cluster struct {
	Nodes []*Node

	opts Options
	t    testing.TB
	wg   sync.WaitGroup // of the connections

	// mu guards all of the model. A connection holds it except while it waits.
	mu      sync.Mutex
	changed *sync.Cond

	clients map[uint32]*client
	// lastID numbers the clients, and PostgreSQL's processes.
	lastID uint32
	fronts byte // counts the poolers and balancers
	// timeline is the highest so far.
	timeline    uint32
	databaseOID int
	clockAhead  time.Duration
	maxSessions int // of one node; zero is no limit
	turnedAway  int
	refusal     *failure
	// synchronousCommit is what PostgreSQL shows of that setting.
	synchronousCommit string

	script script
}

// Start starts a cluster, which ends with the test.
func Start(t testing.TB, opts Options) *Cluster {
	c := &Cluster{opts: opts, t: t, clients: map[uint32]*client{}, timeline: 1, databaseOID: 16384, synchronousCommit: "on"}
	c.changed = sync.NewCond(&c.mu)
	for i := range byte(opts.Nodes) {
		n := &Node{Name: fmt.Sprint("db", i+1), Addr: c.address(i + 1), cluster: c, serverID: int(i) + 1, sync: opts.Sync}
		if n.reset(); i > 0 {
			n.standby, n.source = true, c.Nodes[0]
		}
		n.boot()
		c.Nodes = append(c.Nodes, n)
		opts.Network.Listen(n.Addr, func(socket *simnet.Conn) bool {
			c.mu.Lock()
			defer c.mu.Unlock()
			return n.accept(socket)
		})
	}
	t.Cleanup(c.close)
	return c
}

func (c *Cluster) address(host byte) netip.AddrPort {
	port := uint16(3306)
	if c.isPostgres() {
		port = 5432
	}
	return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, host}), port)
}

func (c *Cluster) isPostgres() bool { return c.opts.Flavour == Postgres }

func (c *Cluster) close() {
	c.change(func() {
		for _, n := range c.Nodes {
			n.halt(nil)
		}
		for _, client := range c.clients {
			client.hangUp(nil)
		}
	})
	c.wg.Wait()
}

// change runs do under the lock. Then the standbys and the sessions that wait look again.
func (c *Cluster) change(do func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	do()
	c.replicate()
	c.changed.Broadcast()
}

// read returns the result of get, which runs under the lock.
func read[T any](c *Cluster, get func() T) T {
	c.mu.Lock()
	defer c.mu.Unlock()
	return get()
}

// raise adds one to a count of overlapping faults, until undo is called.
func (c *Cluster) raise(count *int) (undo func()) {
	c.change(func() { *count++ })
	return func() { c.change(func() { *count-- }) }
}

// after returns a condition that holds once d has passed, and wakes those who wait then.
func (c *Cluster) after(d time.Duration) (passed func() bool) {
	end := time.Now().Add(d)
	if d > 0 {
		time.AfterFunc(d, func() { c.change(func() {}) })
	}
	return func() bool { return !time.Now().Before(end) }
}

// clock is that of the servers.
func (c *Cluster) clock() time.Time { return time.Now().Add(c.clockAhead) }

// SetClock puts the servers' clocks ahead of the client's, or behind it.
func (c *Cluster) SetClock(ahead time.Duration) { c.change(func() { c.clockAhead = ahead }) }

// BecomeCopy gives the database another OID, as a restored dump has.
func (c *Cluster) BecomeCopy() { c.change(func() { c.databaseOID++ }) }

// TurnedAway counts the logins that [Cluster.LimitSessions] has refused.
func (c *Cluster) TurnedAway() int { return read(c, func() int { return c.turnedAway }) }

// LimitSessions has each node refuse a login beyond n. Zero lifts the limit.
func (c *Cluster) LimitSessions(n int) { c.change(func() { c.maxSessions = n }) }

// RefuseLogins has each node answer a login with that SQLSTATE. The empty one lets clients in again.
func (c *Cluster) RefuseLogins(state string) {
	c.change(func() {
		if c.refusal = nil; state != "" {
			c.refusal = fatal(state)
		}
	})
}
