package mysql

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/servererr"
)

// TxFailed implements engine.Conn. An error here ends the transaction, or only its statement.
func (*Conn) TxFailed() bool { return false }

const (
	// countersQuery lists the statements that the session has run, by their kind.
	countersQuery = `SHOW SESSION STATUS WHERE (Variable_name LIKE 'Com%' OR Variable_name = 'Handler_rollback') AND Value <> '0'`
	// A savepoint lasts exactly as long as its transaction.
	markQuery     = "SAVEPOINT standfast_mark"
	findMarkQuery = "RELEASE SAVEPOINT standfast_mark"

	errNoSavepoint = 1305
)

// txCounters are the session's counts of what bears on a transaction.
type txCounters struct {
	commits, rollbacks, sets uint64
	// undone grows whenever the server undoes writes, be it of one statement or of all.
	undone uint64
	// sent is the transport's count just after they were read.
	sent uint64
}

// MarkTx implements engine.Conn.
func (c *Conn) MarkTx(ctx context.Context) error {
	if justRead := c.counters.sent == c.transport.Sent(); !justRead {
		if err := c.readCounters(ctx); err != nil {
			return err
		}
	}
	_, err := c.Exec(ctx, markQuery, nil)
	return err
}

// CheckTx implements engine.Conn.
func (c *Conn) CheckTx(ctx context.Context) (engine.TxChange, error) {
	before := c.counters
	if err := c.readCounters(ctx); err != nil {
		return engine.TxChange{}, err
	}
	now, gone := c.counters, !c.InTx()
	undone := now.undone > before.undone
	if undone && !gone { // one statement, or the transaction, and another has begun
		_, err := c.Exec(ctx, findMarkQuery, nil)
		if gone = servererr.MySQLNumber(err) == errNoSavepoint; err != nil && !gone {
			c.counters = before
			return engine.TxChange{}, err
		}
	}
	return engine.TxChange{
		Committed:  now.commits > before.commits || gone && now.sets > before.sets, // SET autocommit commits
		RolledBack: now.rollbacks > before.rollbacks,
		Undone:     undone && gone,
	}, nil
}

func (c *Conn) readCounters(ctx context.Context) error {
	status, err := c.queryTable(ctx, countersQuery)
	if err != nil {
		return err
	} else if len(status.rows) == 0 {
		return errors.ErrUnsupported
	}
	c.counters = txCounters{sent: c.transport.Sent()}
	for i := range status.rows {
		name := status.value(i, "Variable_name")
		n, _ := strconv.ParseUint(status.value(i, "Value"), 10, 64)
		commits := slices.ContainsFunc(committingCounters, func(prefix string) bool { return strings.HasPrefix(name, prefix) })
		switch {
		case name == "Handler_rollback":
			c.counters.undone = n
		case name == "Com_rollback":
			c.counters.rollbacks = n
		case name == "Com_set_option":
			c.counters.sets = n
		case commits && !strings.Contains(name, "temporary"):
			c.counters.commits += n
		}
	}
	return nil
}

// committingCounters start the names of the counters whose statements commit.
var committingCounters = []string{
	"Com_commit", "Com_begin", "Com_xa", "Com_alter", "Com_create", "Com_drop", "Com_rename", "Com_truncate", "Com_lock", "Com_unlock",
	"Com_grant", "Com_revoke", "Com_analyze", "Com_check", "Com_optimize", "Com_repair", "Com_flush",
}
