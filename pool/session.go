package pool

import (
	"context"
	"net"
	"strings"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/roster"
)

// session is one caller's hold on a connection, for one call or for many. Both
// views make every call through it. One goroutine uses it at a time.
type session struct {
	handle *handle
	conn   *conn // nil before the first call and after a loss
	// used is true once the caller may rely on this very connection.
	used bool
	// owed is a loss of which the caller must hear before the session moves.
	owed *roster.Loss
	// open is the rows or the batch being read.
	open interface{ interrupt(error) }

	tx       bool // between Begin and its Commit or Rollback
	readOnly bool
	// dead is the error of every call until the transaction is ended.
	dead error
	// rerun, if set, is told that a transaction was lost and did not commit.
	rerun func()
}

// effect is what a call can do to the database.
type effect uint8

const (
	// statement may have any effect.
	statement effect = iota
	// stream is a statement that uses up its input or runs callbacks.
	stream
	// harmless is a ping, a prepare or a begin.
	harmless
	commit
	rollback
)

// call is what must be known of a call, should it fail.
type call struct {
	effect effect
	query  string
	sent   uint64 // the line's count before it
	inTx   bool
}

// do makes a call. It makes it again, on another connection, only if no byte of
// it left and nothing ties the caller to the first.
func (s *session) do(ctx context.Context, c *call, run func(*conn) error) error {
	for {
		if err := s.prepare(ctx, c); err != nil {
			return err
		}
		conn := s.conn
		c.sent, c.inTx = conn.Line.Sent(), s.tx || conn.InTx()
		var err error
		ran := !conn.Broken()
		if ran {
			if err = run(conn); err == nil {
				s.used = s.used || c.effect != harmless
				return nil
			}
		} else {
			err = conn.Line.Explain(net.ErrClosed)
			conn.Line.Abort(err)
		}
		if s.used || c.inTx || ran && c.effect == stream || conn.Line.Sent() != c.sent || !s.lost(ctx, err) {
			s.used = true
			return s.failed(ctx, c, err)
		}
		conn.host.doubt(false)
		s.drop(err)
	}
}

// prepare gives the session a connection on which the call may go out.
func (s *session) prepare(ctx context.Context, c *call) (err error) {
	if dead := s.dead; dead != nil {
		s.owed = nil
		if s.tx {
			return dead
		}
		// The caller began the transaction with a statement, and ends it with one.
		switch verb(c.query) {
		case "rollback", "begin":
			s.dead = nil
		case "commit":
			s.dead = nil
			return dead
		default:
			return dead
		}
	}
	if s.conn != nil {
		return nil
	}
	if s.conn, err = s.handle.acquire(ctx); err != nil || s.owed == nil {
		return err
	}
	loss := roster.Loss{Alias: s.owed.Alias, Host: s.owed.Host, Cause: s.owed.Cause, Harmless: true}
	s.owed = nil
	return failover.Lost(loss)
}

// verb returns "begin", "commit" or "rollback" if that is what query does to
// the whole transaction.
func verb(query string) string {
	words := strings.Fields(strings.ToLower(strings.ReplaceAll(query[:min(len(query), 100)], ";", " ")))
	if len(words) == 0 {
		return ""
	}
	words = append(words, "", "")
	switch words[0] {
	case "begin", "start":
		if words[1] != "not" { // MariaDB's BEGIN NOT ATOMIC is a block of statements
			return "begin"
		}
	case "commit", "end":
		return "commit"
	case "rollback", "abort":
		if words[1] != "to" && words[2] != "to" {
			return "rollback"
		}
	}
	return ""
}

// pin takes a connection now, and ties the caller to it.
func (s *session) pin(ctx context.Context) error {
	err := s.prepare(ctx, &call{})
	s.used = err == nil
	return err
}

// commitTx ends the transaction. The functions call the driver.
func (s *session) commitTx(ctx context.Context, doCommit, doRollback func() error) error {
	c := call{effect: commit}
	if ctx.Err() != nil {
		c.effect = rollback // the driver will hang up, and send no commit
	}
	err := s.do(ctx, &c, func(*conn) error { return doCommit() })
	s.endTx(doRollback)
	return err
}

// rollbackTx ends the transaction. One that is lost has been rolled back already.
func (s *session) rollbackTx(ctx context.Context, doRollback func() error) (err error) {
	switch {
	case s.dead != nil:
	case s.conn.Broken():
		s.forfeit(&call{inTx: true}, s.conn.Line.Explain(net.ErrClosed))
	default:
		err = s.do(ctx, &call{effect: rollback}, func(*conn) error { return doRollback() })
	}
	s.endTx(doRollback)
	return err
}

func (s *session) endTx(doRollback func() error) {
	if s.dead != nil {
		_ = doRollback() // only so that the driver forgets the transaction
		if s.conn.Broken() {
			s.drop(s.dead)
		}
	}
	s.tx, s.readOnly, s.dead, s.rerun = false, false, nil, nil
}

// drop gives the connection back, and the session lives on.
func (s *session) drop(reason error) {
	if s.open != nil {
		s.open.interrupt(reason)
		s.open = nil
	}
	if s.conn != nil {
		s.conn.release()
		s.conn = nil
	}
}

// end gives the connection back, and makes the session as new.
func (s *session) end() {
	if s.open != nil && s.conn != nil {
		s.conn.Line.Cut(errReleased) // reading the rest of the rows could block
	}
	s.drop(errReleased)
	*s = session{handle: s.handle}
}
