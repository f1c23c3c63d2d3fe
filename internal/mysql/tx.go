package mysql

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	gomysql "github.com/go-sql-driver/mysql"

	"github.com/standfast-db/standfast/internal/engine"
)

// TxCounts implements engine.Conn.
func (c *Conn) TxCounts(ctx context.Context) (counts engine.TxCounts, err error) {
	status, err := c.queryTable(ctx, txCountsQuery)
	if err == nil && len(status.rows) == 0 {
		err = errors.ErrUnsupported
	}
	for i := range status.rows {
		n, _ := strconv.ParseUint(status.value(i, "Value"), 10, 64)
		switch name := status.value(i, "Variable_name"); {
		case name == "Com_rollback":
			counts.Rollbacks += n
		case !strings.Contains(name, "temporary") && slices.ContainsFunc(committingCounters, func(prefix string) bool { return strings.HasPrefix(name, prefix) }):
			counts.Commits += n
		}
	}
	return counts, err
}

// txCountsQuery lists the statements that the session has run, by their kind.
const txCountsQuery = `SHOW SESSION STATUS WHERE Variable_name LIKE 'Com%' AND Value <> '0'`

// committingCounters start the names of the counters whose statements commit.
var committingCounters = []string{
	"Com_commit", "Com_begin", "Com_xa", "Com_alter", "Com_create", "Com_drop", "Com_rename", "Com_truncate", "Com_lock", "Com_unlock",
	"Com_grant", "Com_revoke", "Com_analyze", "Com_check", "Com_optimize", "Com_repair", "Com_flush",
}

// idleTimeoutError is a lost connection that the server's limit on idle
// transactions explains. MariaDB hangs up without a word.
type idleTimeoutError struct {
	idle time.Duration
	err  error
}

func (e *idleTimeoutError) Error() string {
	return fmt.Sprintf("the transaction was idle for %v, which is over the server's idle_transaction_timeout or wait_timeout: %v", e.idle.Round(time.Millisecond), e.err)
}

func (e *idleTimeoutError) Unwrap() error { return e.err }

// startIdle and endIdle measure the time between two calls in a transaction. c.mu must be held.
func (c *Conn) startIdle() {
	c.idleSince, c.idleFor = time.Time{}, 0
	if c.InTx() {
		c.idleSince = time.Now()
	}
}

func (c *Conn) endIdle() {
	if !c.idleSince.IsZero() {
		c.idleFor = time.Since(c.idleSince)
	}
}

func (c *Conn) checkIdleTimeout(err error) error {
	hungUp := errors.Is(err, gomysql.ErrInvalidConn) || c.driver.Classify(err) == engine.Lost
	if limit := c.server.idleTxTimeout; hungUp && limit > 0 && c.idleFor >= limit {
		return &idleTimeoutError{c.idleFor, err}
	}
	return err
}
