package dbmodel

import (
	"slices"
	"time"
)

// record is one commit in a log. It is never modified, and nodes share it.
type record struct {
	changes []change
	at      time.Time
	// timeline is PostgreSQL's. origin and sequence make a GTID.
	timeline uint32
	origin   origin
	sequence uint64
}

// origin is the server that has made a commit. MySQL gets a new one with new data, and MariaDB does not.
type origin struct{ serverID, disk int }

// replication is a node's log, and its place in the cluster.
type replication struct {
	// log has all that it has received or committed. Its data show the first applied records.
	log     []*record
	applied int
	// confirmed is how much of the log a standby has received.
	confirmed int

	standby bool
	// source is nil on a primary, and on a standby that follows nobody.
	source               *Node
	linkCut, applyPaused int
	receiving, applying  bool

	// A PostgreSQL standby shows a new timeline only from its next restartpoint on.
	timeline, shownTimeline uint32
	// gtids has the latest sequence number of each origin.
	gtids      map[origin]uint64
	ownCommits uint64
	// lastReplicated is the latest record that it has had as a standby, or nil.
	lastReplicated *record
}

func (n *Node) origin() origin {
	if n.cluster.opts.Flavour == MySQL {
		return origin{n.serverID, n.disk}
	}
	return origin{serverID: n.serverID}
}

// append logs a commit of its own, and returns the record. The caller must show that.
func (n *Node) append(changes []change) *record {
	n.ownCommits++
	r := &record{changes: changes, at: n.cluster.clock(), timeline: n.timeline, origin: n.origin(), sequence: n.ownCommits}
	if n.cluster.opts.Flavour == MariaDB { // it numbers the commits of all servers together, as it logs them
		r.sequence = uint64(len(n.log)) + 1
		n.gtids[r.origin] = r.sequence
	}
	n.log = append(n.log, r)
	n.applied = len(n.log)
	return r
}

// show makes a commit visible.
func (n *Node) show(r *record) {
	n.data.apply(r.changes)
	n.gtids[r.origin] = max(n.gtids[r.origin], r.sequence)
}

func (n *Node) applyUpTo(end int) {
	for ; n.applied < min(end, len(n.log)); n.applied++ {
		r := n.log[n.applied]
		n.show(r)
		n.timeline, n.lastReplicated = r.timeline, r
	}
}

// isBehindOn reports whether all of its log is the start of other's.
func (n *Node) isBehindOn(other *Node) bool {
	last := len(n.log) - 1
	return last < 0 || last < len(other.log) && other.log[last] == n.log[last]
}

// streams reports whether a standby gets its source's commits now.
func (n *Node) streams() bool {
	return n.source != nil && n.linkCut == 0 && n.answers() && n.source.answers() && n.isBehindOn(n.source)
}

func (n *Node) mayApply() bool { return n.standby && n.applyPaused == 0 && n.answers() }

// replicate starts the next step of each standby that has one to take.
func (c *Cluster) replicate() {
	for _, n := range c.Nodes {
		if source := n.source; n.streams() && min(len(n.log), source.confirmed) < len(source.log) {
			sent := source.log
			c.step(&n.receiving, func() { n.receive(source, sent) })
		}
		if received := len(n.log); n.applied < received && n.mayApply() {
			c.step(&n.applying, func() {
				if n.mayApply() {
					n.applyUpTo(received)
				}
			})
		}
	}
}

func (n *Node) receive(source *Node, sent []*record) {
	if n.source != source || !n.streams() {
		return
	}
	if end := min(len(sent), len(source.log)); end > len(n.log) {
		n.log = append(n.log, source.log[len(n.log):end]...)
	}
	source.confirmed = max(source.confirmed, len(n.log))
}

// step calls do after a lag, unless the last such step is still under way.
func (c *Cluster) step(underWay *bool, do func()) {
	switch {
	case c.opts.Lag == nil:
		do()
	case !*underWay:
		*underWay = true
		time.AfterFunc(c.opts.Lag(), func() { c.change(func() { *underWay = false; do() }) })
	}
}

// PauseReplication keeps a standby from receiving commits, until resume is called.
func (n *Node) PauseReplication() (resume func()) { return n.cluster.raise(&n.linkCut) }

// PauseApply has a standby receive commits and not show them, until resume is called.
func (n *Node) PauseApply() (resume func()) { return n.cluster.raise(&n.applyPaused) }

// Restartpoint has a PostgreSQL standby show the timeline that it is on.
func (n *Node) Restartpoint() { n.cluster.change(func() { n.shownTimeline = n.timeline }) }

// HasConfirmedOf reports whether it has all that standbys have confirmed to primary, and nothing else
// than primary has. Then it can be promoted without the loss of a synchronous commit.
func (n *Node) HasConfirmedOf(primary *Node) bool {
	return read(n.cluster, func() bool { return n.standby && n.isBehindOn(primary) && len(n.log) >= primary.confirmed })
}

// Promote makes a standby a primary, once it has applied all that it has. Other nodes are left as they are.
func (n *Node) Promote() { n.cluster.change(n.promote) }

func (n *Node) promote() {
	n.applyUpTo(len(n.log))
	n.standby, n.source, n.readOnly, n.sync, n.confirmed = false, nil, false, n.cluster.opts.Sync, len(n.log)
	n.data.forgetDrawnKeys()
	if c := n.cluster; c.isPostgres() {
		c.timeline++
		n.timeline = c.timeline
		n.append(nil)
	}
}

// Detach has a standby follow nobody.
func (n *Node) Detach() { n.cluster.change(func() { n.source = nil }) }

// Follow makes it a standby of primary, whatever its state. It keeps its sessions if it can. Otherwise it
// is restarted, with a copy of primary's data if it has commits that primary lacks. One that is down stays so.
func (n *Node) Follow(primary *Node) (restarted bool) {
	n.cluster.change(func() {
		diverged := !n.isBehindOn(primary)
		restarted = n.run != nil && (diverged || !n.standby && !n.canTurnStandby())
		if restarted {
			n.halt(nil)
		}
		if diverged {
			n.reset()
			n.log = slices.Clone(primary.log)
			n.applyUpTo(len(n.log))
		}
		if !n.standby && len(n.log) > 0 {
			n.lastReplicated = n.log[len(n.log)-1]
		}
		if n.standby, n.source = true, primary; restarted {
			n.boot()
		}
	})
	return restarted
}

// canTurnStandby reports whether a running primary can, without a restart.
func (n *Node) canTurnStandby() bool {
	for _, s := range n.run.sessions {
		if s.tx.wrote { // its locks would hold up the replication
			return false
		}
	}
	return !n.cluster.isPostgres() && n.readOnly && n.answers()
}

func (n *Node) commitsWaiting() (count int) {
	for _, s := range n.run.sessions {
		if s.state == awaitingStandby {
			count++
		}
	}
	return count
}

func (n *Node) standbysStreaming() (count int) {
	for _, other := range n.cluster.Nodes {
		if other.source == n && other.streams() {
			count++
		}
	}
	return count
}
