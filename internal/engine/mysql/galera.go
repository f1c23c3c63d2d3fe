package mysql

import (
	"context"
	"fmt"

	gomysql "github.com/go-sql-driver/mysql"

	"github.com/standfast-db/standfast/internal/engine/servererr"
)

const (
	errDeadlock = 1213

	// causalRead succeeds only after a round trip through the primary component.
	// wsrep_ready would not do, as it may change later than a commit fails.
	causalRead = "/*M! SET STATEMENT wsrep_sync_wait = 1, wsrep_dirty_reads = 0 FOR */ SELECT 1"
)

// errNotSynced is what a Galera node would say to any statement on a table.
var errNotSynced = &gomysql.MySQLError{Number: 1047, SQLState: [5]byte([]byte("08S01")), Message: "the Galera node is not ready"}

// galeraReady fails if the node would refuse statements on tables. It answers
// the role query even then.
func (c *Conn) galeraReady(ctx context.Context) error {
	ready, err := c.queryTable(ctx, "SHOW GLOBAL STATUS LIKE 'wsrep_ready'")
	if err != nil {
		return err
	}
	if ready.value(0, "Value") != "ON" {
		return errNotSynced
	}
	reject, err := c.queryTable(ctx, "SHOW GLOBAL VARIABLES LIKE 'wsrep_reject_queries'")
	if value := reject.value(0, "Value"); value != "" && value != "NONE" {
		return fmt.Errorf("%w: wsrep_reject_queries is %s", errNotSynced, value)
	}
	return err
}

// checkGaleraDeadlock reports a deadlock as a lost connection if the node has
// left its cluster. Such a node returns a deadlock error for a commit that it
// sent to its peers and then aborted, although they may still apply it. The
// result quotes the deadlock but does not wrap it, so that no retry loop runs the
// transaction again. c.mu must be held.
func (c *Conn) checkGaleraDeadlock(err error) error {
	if !c.server.galera || servererr.MySQLNumber(err) != errDeadlock {
		return err
	}
	if _, readErr := c.raw.ExecContext(noCancel, causalRead, nil); readErr != nil {
		return fmt.Errorf("%w, and cannot vouch for its answer (%s)", errNotSynced, err.Error())
	}
	return err
}
