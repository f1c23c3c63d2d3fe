package testdb

import (
	"context"
	"database/sql"
	"fmt"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
)

// Node is one server. Its methods may be called from any goroutine, but two
// that change the same node must not overlap.
type Node struct {
	// Addr stays the same across restarts.
	Addr dsn.Addr
	// TLSName is the name in the node's certificate. It is not in DNS.
	TLSName string

	cluster  *Cluster
	srv      server
	name     string
	dir      string
	admin    *sql.DB
	observer *sql.DB

	mu  sync.Mutex // guards now, and is never held across I/O
	now nodeState
}

type nodeState struct {
	daemon *Daemon // the latest, which may have ended
	frozen bool
	upAt   time.Time // when it first answered

	upstream      *Node // nil on a primary
	readOnly      bool  // by SetReadOnly
	receivePaused bool
	applyPaused   bool

	serverID  uint32    // MariaDB and MySQL: new for each copy of the data
	applyLock *sql.Conn // MariaDB and MySQL: the session that holds up the applier
}

func (s nodeState) running() bool { return s.daemon != nil && s.daemon.Running() }
func (s nodeState) answers() bool { return s.running() && !s.frozen }

// replicates reports whether it is a standby that can catch up with its primary.
func (s nodeState) replicates() bool {
	return s.upstream != nil && s.answers() && !s.receivePaused && !s.applyPaused && s.upstream.state().answers()
}

func (n *Node) state() nodeState {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.now
}

func (n *Node) update(change func(*nodeState)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change(&n.now)
}

func (n *Node) dataDir() string  { return filepath.Join(n.dir, "data") }
func (n *Node) certFile() string { return filepath.Join(n.dir, "server.crt") }
func (n *Node) keyFile() string  { return filepath.Join(n.dir, "server.key") }

func (n *Node) await(ctx context.Context, ready func(context.Context) error) error {
	return n.state().daemon.Await(ctx, ready)
}

// awaitTrue repeats a query until its one value is true.
func (n *Node) awaitTrue(ctx context.Context, query string) error {
	return n.await(ctx, func(ctx context.Context) error { return holds(ctx, n.observer, query) })
}

// do runs an operation that needs the server to answer.
func (n *Node) do(what string, op func() error) error {
	switch s := n.state(); {
	case !s.running():
		return fmt.Errorf("testdb: %s: %s is down", what, n)
	case s.frozen:
		return fmt.Errorf("testdb: %s: %s is frozen", what, n)
	}
	if err := op(); err != nil {
		return fmt.Errorf("testdb: %s on %s: %w", what, n, err)
	}
	return nil
}

func (n *Node) String() string { return n.name + " (" + n.Addr.String() + ")" }

// Admin is the superuser's handle on Database, through the plain driver and the
// Unix socket. It works across restarts, ignores SetReadOnly, and is closed with
// the cluster. Each call gets a new session.
//
// PostgreSQL lets User use the tables that Admin creates. A write to a MariaDB or
// MySQL standby upsets its replication, unless the session sets sql_log_bin = 0.
func (n *Node) Admin() *sql.DB { return n.admin }

// Observer is Admin for queries that only read, and are made often. On PostgreSQL, where each
// session is a process, it keeps one open.
func (n *Node) Observer() *sql.DB { return n.observer }

// DriverDSN is User's connection string for the plain driver, "pgx" or "mysql".
func (n *Node) DriverDSN() string { return n.srv.driverDSN(n) }

// SocketPath is the Unix socket as [dsn.Addr] has it: its folder on PostgreSQL,
// where the port is that of Addr, and the socket itself otherwise.
func (n *Node) SocketPath() string { return n.srv.socketPath(n) }

// Log returns the last lines that the server printed since it last started.
func (n *Node) Log() string { return n.state().daemon.Log() }

// Kill sends SIGKILL to all the node's processes, frozen or not, and returns
// when they are gone. It does nothing to a node that is down.
func (n *Node) Kill() {
	if d := n.state().daemon; d != nil {
		d.Kill()
	}
	n.dropApplyLock()
}

// Stop shuts the node down cleanly, ending its sessions. If ctx ends first, it
// kills the node and returns an error.
func (n *Node) Stop(ctx context.Context) error {
	defer n.dropApplyLock()
	return n.state().daemon.Stop(ctx, n.srv.stopSignal())
}

// StopWhenUnused is PostgreSQL's smart shutdown. The node takes no new sessions, and stops once the
// open ones have ended. If ctx ends first, it kills the node and returns an error.
func (n *Node) StopWhenUnused(ctx context.Context) error {
	n.admin.SetMaxIdleConns(0)
	n.observer.SetMaxIdleConns(0)
	return n.state().daemon.Stop(ctx, syscall.SIGTERM)
}

// Start starts a node that is down, and returns when it accepts queries. It has
// the role it had, so an old primary returns writable. SetReadOnly and
// PauseReplication outlast a restart, and PauseApply does not.
func (n *Node) Start(ctx context.Context) error {
	if err := n.launch(ctx); err != nil {
		return err
	}
	if n.state().upstream == nil {
		return nil
	}
	return n.do("Start", func() error { return n.srv.attach(ctx, n) })
}

func (n *Node) launch(ctx context.Context) error {
	if n.state().running() {
		return fmt.Errorf("testdb: Start: %s is already running", n)
	}
	cmd, err := n.srv.command(n)
	if err != nil {
		return err
	}
	// A client cannot tell apart two runs of MariaDB or MySQL that began in the same second.
	select {
	case <-time.After(time.Until(n.state().upAt.Truncate(time.Second).Add(time.Second))):
	case <-ctx.Done():
		return ctx.Err()
	}
	d, err := n.cluster.box.Start(cmd)
	if err != nil {
		return err
	}
	n.update(func(s *nodeState) { s.daemon, s.frozen, s.applyPaused = d, false, false })
	if err := d.Await(ctx, n.admin.PingContext); err != nil {
		d.Kill()
		return err
	}
	n.update(func(s *nodeState) { s.upAt = time.Now() })
	return nil
}

// Freeze stops all the node's processes with SIGSTOP, and returns when they are
// stopped. The kernel still accepts connections and data, and nothing answers.
func (n *Node) Freeze() error {
	n.update(func(s *nodeState) { s.frozen = true })
	return n.state().daemon.Freeze()
}

// Thaw undoes Freeze.
func (n *Node) Thaw() error {
	defer n.update(func(s *nodeState) { s.frozen = false })
	return n.state().daemon.Thaw()
}

// SetReadOnly makes a primary refuse User's writes, or accept them again. Open
// sessions stay open. PostgreSQL lets an open transaction finish. A standby is
// read-only either way.
func (n *Node) SetReadOnly(ctx context.Context, on bool) error {
	return n.do("SetReadOnly", func() error {
		n.update(func(s *nodeState) { s.readOnly = on })
		return n.srv.applyReadOnly(ctx, n)
	})
}

// Connections counts User's sessions.
func (n *Node) Connections(ctx context.Context) (count int, err error) {
	err = n.do("Connections", func() error {
		ids, err := n.srv.sessions(ctx, n)
		count = len(ids)
		return err
	})
	return count, err
}

// KillConnections ends User's sessions, and returns when those are gone.
func (n *Node) KillConnections(ctx context.Context) error {
	return n.do("KillConnections", func() error {
		victims, err := n.srv.sessions(ctx, n)
		if err != nil {
			return err
		}
		for _, id := range victims {
			if err := n.srv.endSession(ctx, n, id); err != nil {
				return err
			}
		}
		return n.await(ctx, func(ctx context.Context) error {
			left, err := n.srv.sessions(ctx, n)
			if slices.ContainsFunc(left, func(id int64) bool { return slices.Contains(victims, id) }) {
				return fmt.Errorf("sessions %v are still open", left)
			}
			return err
		})
	})
}

// SetPassword changes User's password on a primary. Its standbys get the change
// by replication. Open sessions stay open, and URL and DriverDSN keep [Password].
func (n *Node) SetPassword(ctx context.Context, password string) error {
	return n.doOnPrimary("SetPassword", func() error { return n.srv.setPassword(ctx, n, password) })
}

// LimitConnections gives User the server-full error for a connection beyond
// limit, open ones included. A negative limit lifts it. Call it on a primary:
// its standbys get the same limit by replication, and each counts its own.
func (n *Node) LimitConnections(ctx context.Context, limit int) error {
	return n.doOnPrimary("LimitConnections", func() error { return n.srv.limitConnections(ctx, n, limit) })
}

func (n *Node) doOnPrimary(what string, op func() error) error {
	if n.state().upstream != nil {
		return fmt.Errorf("testdb: %s: %s is a standby: call it on the primary, then WaitReplicated", what, n)
	}
	return n.do(what, op)
}
