package testdb

import (
	"context"
	"fmt"
	"time"
)

// rejoinLimit is how long Follow lets a standby catch up before it makes a new
// copy instead. The primary may no longer have the log that the standby needs.
const rejoinLimit = 20 * time.Second

// Promote makes a standby a primary. It applies all that it has received, paused
// or not, and returns when it is writable. Other nodes are left as they are.
func (n *Node) Promote(ctx context.Context) error {
	return n.doOnStandby("Promote", func() error {
		if err := n.srv.setApplying(ctx, n, true); err != nil {
			return err
		}
		if err := n.srv.promote(ctx, n); err != nil {
			return err
		}
		n.update(func(s *nodeState) {
			s.upstream, s.readOnly, s.receivePaused, s.applyPaused = nil, false, false, false
		})
		return n.srv.applyReadOnly(ctx, n)
	})
}

// Follow makes the node a standby of primary, whatever state it is in, and
// returns when it is streaming and has caught up.
//
// A running standby keeps its sessions, unless it holds something that primary
// lacks. That one, and any former primary, is killed and rebuilt from a copy.
// On MariaDB and MySQL, primary is frozen for the moment that the copy takes. Do
// not break primary until Follow returns.
func (n *Node) Follow(ctx context.Context, primary *Node) error {
	if primary == n || primary.cluster != n.cluster {
		return fmt.Errorf("testdb: Follow: %s is not another node of the cluster of %s", primary, n)
	}
	if s := primary.state(); s.upstream != nil || !s.answers() {
		return fmt.Errorf("testdb: Follow: %s is not a running primary", primary)
	}
	if n.state().upstream != nil && n.repoint(ctx, primary) {
		return nil
	}
	if err := ctx.Err(); err != nil {
		return fmt.Errorf("testdb: Follow on %s: %w", n, err)
	}
	n.Kill()
	if err := removeFolder(n.dataDir()); err != nil {
		return err
	}
	n.update(func(s *nodeState) {
		*s = nodeState{daemon: s.daemon, upstream: primary, serverID: n.cluster.serverID.Add(1)}
	})
	if err := n.srv.clone(ctx, n, primary); err != nil {
		return fmt.Errorf("testdb: copy %s to %s: %w", primary, n, err)
	}
	if err := n.launch(ctx); err != nil {
		return err
	}
	return n.join(ctx)
}

// repoint reports whether a standby could follow primary with the data it has.
func (n *Node) repoint(ctx context.Context, primary *Node) bool {
	ctx, cancel := context.WithTimeout(ctx, rejoinLimit)
	defer cancel()
	if !n.state().running() && n.Start(ctx) != nil {
		return false
	}
	if n.Thaw() != nil || n.ResumeApply(ctx) != nil || n.PauseReplication(ctx) != nil {
		return false
	}
	if diverged, err := n.srv.diverged(ctx, n, primary); diverged || err != nil {
		return false
	}
	n.update(func(s *nodeState) { s.upstream, s.receivePaused = primary, false })
	return n.join(ctx) == nil
}

// join attaches a running standby, and waits until it streams and has caught up.
func (n *Node) join(ctx context.Context) error {
	return n.do("start replication", func() error {
		if err := n.srv.attach(ctx, n); err != nil {
			return err
		}
		if err := n.catchUp(ctx, n.state().upstream); err != nil {
			return err
		}
		return n.awaitStreaming(ctx)
	})
}

func (n *Node) awaitStreaming(ctx context.Context) error {
	return n.await(ctx, func(ctx context.Context) error { return n.srv.streaming(ctx, n) })
}

func (n *Node) catchUp(ctx context.Context, primary *Node) error {
	goal, err := n.srv.progress(ctx, primary)
	if err != nil {
		return fmt.Errorf("testdb: read the position of %s: %w", primary, err)
	}
	return n.awaitApplied(ctx, goal.applied)
}

func (n *Node) awaitApplied(ctx context.Context, goal uint64) error {
	return n.await(ctx, func(ctx context.Context) error {
		p, err := n.srv.progress(ctx, n)
		if err == nil && p.applied < goal {
			return fmt.Errorf("%s has applied %d of %d", n, p.applied, goal)
		}
		return err
	})
}

// Received is how far into its primary's log a standby has received, applied or
// not. Of the standbys of one primary, promote the one with the highest value.
// For a primary it is how far it has written.
func (n *Node) Received(ctx context.Context) (position uint64, err error) {
	err = n.do("Received", func() error {
		p, err := n.srv.progress(ctx, n)
		position = p.received
		return err
	})
	return position, err
}

// PauseReplication disconnects a standby from its primary, so that promoting it
// loses all later commits.
func (n *Node) PauseReplication(ctx context.Context) error {
	return n.doOnStandby("PauseReplication", func() error {
		n.update(func(s *nodeState) { s.receivePaused = true })
		return n.srv.setReceiving(ctx, n, false)
	})
}

// ResumeReplication undoes PauseReplication, and does not wait for the standby to
// connect. PostgreSQL connects only once applying is not paused.
func (n *Node) ResumeReplication(ctx context.Context) error {
	return n.doOnStandby("ResumeReplication", func() error {
		n.update(func(s *nodeState) { s.receivePaused = false })
		return n.srv.setReceiving(ctx, n, true)
	})
}

// PauseApply makes a standby lag: it receives commits, and does not show them.
func (n *Node) PauseApply(ctx context.Context) error { return n.setApplying(ctx, "PauseApply", false) }

// ResumeApply undoes PauseApply.
func (n *Node) ResumeApply(ctx context.Context) error { return n.setApplying(ctx, "ResumeApply", true) }

func (n *Node) setApplying(ctx context.Context, what string, on bool) error {
	return n.doOnStandby(what, func() error {
		n.update(func(s *nodeState) { s.applyPaused = !on })
		return n.srv.setApplying(ctx, n, on)
	})
}

func (n *Node) doOnStandby(what string, op func() error) error {
	if n.state().upstream == nil {
		return fmt.Errorf("testdb: %s: %s is not a standby", what, n)
	}
	return n.do(what, op)
}
