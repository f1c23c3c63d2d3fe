package dbmodel

import (
	"net/netip"
	"time"

	"github.com/standfast-db/standfast/internal/testing/simnet"
)

// Node is one server.
type Node struct {
	Name string
	Addr netip.AddrPort

	cluster *Cluster
	// run is nil while it is down.
	run *run
	// started is when its latest run began.
	started  time.Time
	serverID int
	// disk grows each time that its data are replaced.
	disk int

	// These are its settings, which outlast a restart.
	readOnly, sync bool
	loginDelay     time.Duration
	logins         int

	data store
	replication
}

// run is what a server loses when it stops.
type run struct {
	// readyAt ends its recovery.
	readyAt  time.Time
	frozen   int
	sessions map[uint32]*session
	locks    map[rowID]*session
	// lastID numbers MySQL's sessions.
	lastID uint32
}

func (n *Node) String() string { return n.Name }

// reset gives it an empty disk.
func (n *Node) reset() {
	n.disk++
	n.data = store{}
	n.log, n.applied, n.confirmed, n.timeline, n.gtids, n.ownCommits = nil, 0, 0, 1, map[origin]uint64{}, 0
}

func (n *Node) boot() {
	n.run = &run{readyAt: time.Now(), sessions: map[uint32]*session{}, locks: map[rowID]*session{}}
	// MySQL tells its start in whole seconds, and no real one starts twice within a second.
	earliest := n.started.Add(time.Second)
	if n.started = time.Now().Add(time.Duration(n.serverID) * time.Microsecond); n.started.Before(earliest) {
		n.started = earliest
	}
	n.shownTimeline = n.timeline
	n.data.forgetDrawnKeys()
}

// halt ends the run. lastWords may be nil.
func (n *Node) halt(lastWords *failure) {
	if n.run == nil {
		return
	}
	for _, s := range n.run.sessions {
		s.end(lastWords)
	}
	for _, c := range n.cluster.clients {
		if c.node == n { // it has yet to log in
			c.hangUp(nil)
		}
	}
	n.run = nil
}

func (n *Node) isRecovering() bool { return time.Now().Before(n.run.readyAt) }

// answers reports whether it would run a statement now.
func (n *Node) answers() bool { return n.run != nil && n.run.frozen == 0 && !n.isRecovering() }

func (n *Node) accept(socket *simnet.Conn) bool {
	if n.run == nil || n.isRecovering() && !n.cluster.isPostgres() {
		return false
	}
	n.cluster.serve(&client{socket: socket, node: n})
	return true
}

// Up reports whether it is running. It may be frozen, or recovering.
func (n *Node) Up() bool { return read(n.cluster, func() bool { return n.run != nil }) }

// Answers reports whether it would run a statement now.
func (n *Node) Answers() bool { return read(n.cluster, n.answers) }

// Kill stops it without a word to its clients. What it has logged stays.
func (n *Node) Kill() { n.cluster.change(func() { n.halt(nil) }) }

// Stop shuts it down. PostgreSQL tells its clients so, unless it is frozen.
func (n *Node) Stop() {
	n.cluster.change(func() {
		if n.answers() {
			n.halt(errTerminated)
		}
		n.halt(nil)
	})
}

// Start starts a node that is down, in the role that it had. It lets nobody in until recovery has passed.
func (n *Node) Start(recovery time.Duration) {
	n.cluster.change(func() {
		if n.run == nil {
			n.boot()
			n.run.readyAt = time.Now().Add(recovery)
			n.cluster.after(recovery)
		}
	})
}

// Freeze stops its processes, until thaw is called or it is killed. It still accepts connections and data.
func (n *Node) Freeze() (thaw func()) {
	if r := read(n.cluster, func() *run { return n.run }); r != nil {
		return n.cluster.raise(&r.frozen)
	}
	return func() {}
}

// SetReadOnly has a primary refuse or accept writes. PostgreSQL lets an open transaction finish.
func (n *Node) SetReadOnly(on bool) { n.cluster.change(func() { n.readOnly = on }) }

// SetSync says whether its commits wait for a standby.
func (n *Node) SetSync(on bool) { n.cluster.change(func() { n.sync = on }) }

// SetLoginDelay has it wait so long before it answers a new connection.
func (n *Node) SetLoginDelay(d time.Duration) { n.cluster.change(func() { n.loginDelay = d }) }

// Logins counts the connections that have reached it.
func (n *Node) Logins() int { return read(n.cluster, func() int { return n.logins }) }

// KillSessions ends those that pick chooses, as an operator would, and counts them.
func (n *Node) KillSessions(pick func() bool) (count int) {
	n.cluster.change(func() {
		if !n.answers() {
			return
		}
		for _, s := range n.run.sessions {
			if pick() {
				s.kill()
				count++
			}
		}
	})
	return count
}

// Sessions counts some of a node's.
type Sessions struct {
	All, InTx, Sleeping int
	// Callers have run a statement on a table, and their client has not closed them.
	Callers int
}

// Sessions counts those that it has now.
func (n *Node) Sessions(table string) Sessions {
	return read(n.cluster, func() (count Sessions) {
		if n.run == nil {
			return count
		}
		one := map[bool]int{true: 1}
		for _, s := range n.run.sessions {
			count.All++
			count.InTx += one[s.tx.open]
			count.Sleeping += one[s.state == sleeping]
			count.Callers += one[s.used[table] && s.client != nil && !s.client.socket.PeerClosed()]
		}
		return count
	})
}

// Values returns those of one column, in the committed rows of a table.
func (n *Node) Values(table, column string) (values []string) {
	n.cluster.change(func() {
		rows, _ := n.committedRows(table)
		for _, r := range rows {
			values = append(values, r[n.data[table].index(column)])
		}
	})
	return values
}

// committedRows returns them in the order of their keys, and whether it has the table. The cluster's lock is held.
func (n *Node) committedRows(table string) (rows []row, exists bool) {
	t := n.data[table]
	if t == nil {
		return nil, false
	}
	return scope{session: &session{}}.find(t, condition{}), true
}

// Exec runs and commits statements as another client would, and does not wait for a standby. They meet
// no scripted fault.
func (n *Node) Exec(text string) {
	n.cluster.change(func() {
		s := &session{Cluster: n.cluster, node: n, run: n.run, used: map[string]bool{}}
		for _, statement := range splitStatements(text) {
			if _, err := s.execute(n.cluster.parse(statement), nil); err != nil {
				n.cluster.t.Errorf("dbmodel: %s: %v", text, err)
			}
		}
		s.tx.noWait = true
		_ = s.commit() // only a wait could fail
	})
}
