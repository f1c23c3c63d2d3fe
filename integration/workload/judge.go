package workload

import (
	"context"
	"database/sql"
	"errors"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/pool"
)

// Slack is how long after its deadline a call may return, not counting the time
// for which the whole process stood still. An audit entry has AuditSlack, since
// it waits for an fsync after its deadline.
const (
	Slack      = time.Second
	AuditSlack = 10 * time.Second
)

// result is how a call ended.
type result struct {
	kind        kind
	alias, view string
	began       time.Time
	err         error
	cancelled   bool          // its context has no deadline, and is cancelled at that time
	expired     bool          // its deadline had passed
	overrun     time.Duration // past its deadline, less the process's stalls
}

func (l *ledger) judge(c result) {
	l.mu.Lock()
	defer l.mu.Unlock()
	r := &l.report
	r.Calls++
	slack := AuditSlack
	if c.kind != entry {
		slack, r.WorstOverrun = Slack, max(r.WorstOverrun, c.overrun)
	}
	if c.overrun > slack {
		r.violate(Late, "%s returned %v after its deadline, with: %v", c.describe(), c.overrun.Round(time.Millisecond), c.err)
	}
	switch {
	case c.err == nil:
		if c.began.After(l.served[c.alias]) {
			l.served[c.alias] = c.began
		}
		if c.kind == reading {
			r.Reads++
		}
	case !errors.Is(c.err, errChangedMind):
		l.failed[c.alias] = c.err
		if name := c.errorKind(); name != "" {
			r.Errors[name]++
			if c.exposed() {
				r.violate(Exposed, "%s: %v", c.describe(), c.err)
			}
		} else {
			r.violate(Undocumented, "%s: %T: %v", c.describe(), c.err, c.err)
		}
	}
}

func (c result) describe() string {
	return c.kind.String() + " of " + c.began.Format(clock) + " through " + c.view + " " + c.alias
}

// exposed reports whether the error is one that exactly_once should have hidden.
func (c result) exposed() bool {
	lost := errors.Is(c.err, failover.ErrReconnected) || errors.Is(c.err, failover.ErrTxUnknown)
	toldToStartAgain := c.kind == byHand && errors.Is(c.err, failover.ErrRolledBack)
	return c.alias == Once && c.kind != onPinned && lost && !c.expired && !toldToStartAgain
}

// errorKind names the error, or is empty if the manual does not allow it for
// this call.
func (c result) errorKind() string {
	is := func(target error) bool { return errors.Is(c.err, target) }
	only := func(allowed bool, name string) string {
		if allowed {
			return name
		}
		return ""
	}
	inTx := c.kind == byHand || c.kind == managed
	var pgErr *pgconn.PgError
	errors.As(c.err, &pgErr)
	switch {
	case c.kind == entry: // only a full disk may fail it
		return ""
	case is(failover.ErrRolledBack):
		return only(c.alias == Once, "ErrRolledBack")
	case is(failover.ErrTxUnknown):
		return only(inTx || c.alias == Once, "ErrTxUnknown")
	case is(failover.ErrReconnected):
		return "ErrReconnected"
	case is(failover.ErrFailed):
		return "ErrFailed"
	case is(failfast.ErrTripped):
		return only(c.alias == Fast, "ErrTripped")
	case is(pool.ErrBusy):
		return "ErrBusy"
	case is(context.DeadlineExceeded):
		return only(c.expired && !c.cancelled, "deadline")
	case is(context.Canceled):
		return only(c.expired && c.cancelled, "cancelled")
	case is(sql.ErrTxDone): // database/sql rolls back at the deadline
		return only(c.expired && inTx, "deadline")
	case is(&mysql.MySQLError{Number: 1213}), pgErr != nil && (pgErr.Code == "40001" || pgErr.Code == "40P01"):
		return "conflict"
	case is(&mysql.MySQLError{Number: 1146}), pgErr != nil && pgErr.Code == "42P01":
		return only(c.kind == reading, "table not yet replicated")
	}
	return ""
}

func (l *ledger) judgeRead(id int, k kind, echo, rows int) {
	if echo != id || rows != 0 && rows != k.rows() {
		l.violate(WrongRead, "a read of %v %d at %s found %d rows of %d", k, id, time.Now().Format(clock), rows, echo)
	}
}

// judgeOwnRead takes the count of a read that had to see the write.
func (l *ledger) judgeOwnRead(id, rows int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.report.OwnReads++; rows == 0 {
		l.report.violate(Stale, "a read of write %d at %s", id, time.Now().Format(clock))
	}
}
