package mysql

import (
	"cmp"
	"context"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/servererr"
)

const (
	// Only MariaDB has this counter. Unlike the replica status, it needs no privilege.
	runningQuery = `SHOW GLOBAL STATUS LIKE 'Slaves_running'`

	// sourceLifetime is how long the answer of a read-only server is used again. During
	// a failover it is probed many times a second.
	sourceLifetime = time.Second
)

// replication is what a connection has learnt of its server's replica status.
type replication struct {
	oldSyntax bool // the server says SLAVE, and not REPLICA
	denied    bool // a new grant would apply only to a new connection

	// The last answer of readOnlySource, which is about the run bootID.
	source engine.Source
	bootID string
	asked  time.Time
}

// replicaStatus returns one row for each source that the server is set to follow.
func (c *Conn) replicaStatus(ctx context.Context) (table, error) {
	query, oldQuery := "SHOW REPLICA STATUS", "SHOW SLAVE STATUS"
	if c.server.mariaDB { // without ALL it leaves out the named connections
		query, oldQuery = "SHOW ALL REPLICAS STATUS", "SHOW ALL SLAVES STATUS"
	}
	if !c.replication.oldSyntax {
		if status, err := c.queryTable(ctx, query); servererr.MySQLNumber(err) != errSyntax {
			return status, err
		}
		c.replication.oldSyntax = true
	}
	return c.queryTable(ctx, oldQuery)
}

// applying reports whether the SQL thread of one row of the replica status runs.
func applying(status table, row int) bool {
	return cmp.Or(status.value(row, "Replica_SQL_Running"), status.value(row, "Slave_SQL_Running")) == "Yes"
}

func anyApplying(status table) bool {
	for i := range status.rows {
		if applying(status, i) {
			return true
		}
	}
	return false
}

// WriterSource implements engine.Conn. It asks each time, because an election may depend on the answer. MySQL
// tells only a user who has REPLICATION CLIENT.
func (c *Conn) WriterSource(ctx context.Context) (engine.Source, error) {
	c.replication.asked = time.Time{} // it may be read-only again within sourceLifetime
	if c.server.mariaDB {
		return c.sourceByCounter(ctx)
	}
	if c.replication.denied {
		return engine.SourceUnknown, nil
	}
	status, err := c.replicaStatus(ctx)
	c.replication.denied = servererr.MySQLNumber(err) == errNoPrivilege
	switch {
	case err != nil && c.driver.Classify(err) == engine.SQL: // a server that lacks the statement is still a writer
		return engine.SourceUnknown, nil
	case err != nil:
		return engine.SourceUnknown, err
	case anyApplying(status):
		return engine.Replicating, nil
	}
	return engine.NotReplicating, nil
}

// readOnlySource tells a replica from a primary that has been set read-only.
func (c *Conn) readOnlySource(ctx context.Context) (engine.Source, error) {
	known := &c.replication
	if known.bootID == c.boot.id() && time.Since(known.asked) < sourceLifetime {
		return known.source, nil
	}
	source, err := engine.SourceUnknown, error(nil)
	if !known.denied {
		source, err = c.sourceByStatus(ctx)
		known.denied = servererr.MySQLNumber(err) == errNoPrivilege
	}
	if known.denied {
		source, err = c.sourceByCounter(ctx)
	}
	if err != nil && c.driver.Classify(err) != engine.SQL { // a server that lacks the statement is still a reader
		return engine.SourceUnknown, err
	}
	known.source, known.bootID, known.asked = source, c.boot.id(), time.Now()
	return source, nil
}

func (c *Conn) sourceByStatus(ctx context.Context) (engine.Source, error) {
	status, err := c.replicaStatus(ctx)
	if err == nil && len(status.rows) == 0 {
		return engine.NotReplicating, nil
	}
	if anyApplying(status) {
		return engine.Replicating, nil
	}
	// A replica that has stopped looks the same as one that was promoted and not reset.
	return engine.SourceUnknown, err
}

func (c *Conn) sourceByCounter(ctx context.Context) (engine.Source, error) {
	if !c.server.mariaDB {
		return engine.SourceUnknown, nil
	}
	status, err := c.queryTable(ctx, runningQuery)
	switch status.value(0, "Value") {
	case "":
		return engine.SourceUnknown, err
	case "0":
		return engine.NotReplicating, nil
	}
	return engine.Replicating, nil
}
