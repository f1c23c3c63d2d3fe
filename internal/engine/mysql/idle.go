package mysql

import (
	"errors"
	"fmt"
	"time"

	gomysql "github.com/go-sql-driver/mysql"

	"github.com/standfast-db/standfast/internal/engine"
)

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
