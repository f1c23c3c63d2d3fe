package dbmodel

import (
	"github.com/standfast-db/standfast/internal/testing/simnet"
)

// client is one connection to a node or a pooler, whatever its protocol.
type client struct {
	*Cluster
	id     uint32
	socket *simnet.Conn
	// One of node and pooler is set.
	node   *Node
	pooler *Pooler
	// session is nil before the login, and between two transactions behind a pooler.
	session *session
	closed  bool
	// unconfirmed is true if a commit's wait for the standby was cancelled, and the client has yet to be warned.
	unconfirmed bool

	// receiveCopy reads the rows of a COPY, on PostgreSQL.
	receiveCopy func() ([]row, error)

	scripted
}

// serve starts the goroutine of a new connection. The lock is held.
func (c *Cluster) serve(client *client) {
	c.lastID++
	client.Cluster, client.id, c.clients[c.lastID] = c, c.lastID, client
	c.wg.Go(func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.isPostgres() {
			servePostgres(client)
		} else {
			serveMySQL(client)
		}
		client.callThen()
		client.hangUp(nil)
		if s := client.session; s != nil {
			s.end(nil)
		}
		delete(c.clients, client.id)
	})
}

// Read lets go of the lock while it waits.
func (c *client) Read(p []byte) (n int, err error) {
	c.unlocked(func() { n, err = c.socket.Read(p) })
	return n, err
}

func (c *client) unlocked(do func()) {
	c.mu.Unlock()
	defer c.mu.Lock()
	do()
}

// hangUp closes the connection, and drops any answer that has not been sent. Only PostgreSQL has last words.
func (c *client) hangUp(lastWords *failure) {
	if c.closed {
		return
	}
	if lastWords != nil && c.isPostgres() {
		message, _ := lastWords.postgres().Encode(nil) // only an oversized message fails
		_, _ = c.socket.Write(message)                 // it fails only after Close
	}
	c.closed = true
	_ = c.socket.Close() // it never fails
	c.changed.Broadcast()
}

func (c *client) sessionEnded(lastWords *failure) {
	if c.pooler != nil && lastWords == nil {
		lastWords = errServerCrashed
	}
	c.hangUp(lastWords)
}

// await waits until done returns true. The error says that the connection has been closed instead.
func (c *client) await(done func() bool) error {
	for !c.closed && !done() {
		c.changed.Wait()
	}
	if c.closed {
		return errEnded
	}
	return nil
}

// awaitNode waits until the node would look at a new connection.
func (c *client) awaitNode() error {
	c.node.logins++
	delayed := c.after(c.node.loginDelay)
	return c.await(func() bool { return delayed() && c.node.run.frozen == 0 })
}

// logIn gives a connection to a node its session.
func (c *client) logIn() error {
	switch {
	case c.refusal != nil:
		return c.refusal
	case c.node.isRecovering():
		return errStarting
	case c.maxSessions > 0 && len(c.node.run.sessions) >= c.maxSessions:
		c.turnedAway++
		return errFull
	}
	c.session = c.node.newSession()
	c.session.client = c
	return nil
}

// awaitSession waits until there is a session that can take the next request.
func (c *client) awaitSession() error {
	if c.session == nil {
		if err := c.pooler.lend(c); err != nil {
			return err
		}
	}
	return c.session.await(idle, func() bool { return true })
}
