package workload

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/engine/servererr"
	"github.com/standfast-db/standfast/pool"
)

// Slack is how long after its deadline a call may return, not counting the time
// for which the whole process stood still. An audit entry has AuditSlack, since
// it waits for an fsync after its deadline.
const (
	Slack      = time.Second
	AuditSlack = 10 * time.Second
)

// Call is one of the load. A transaction is one.
type Call struct {
	// Write is the id of the write or audit entry that it makes, or that it reads.
	Write int
	Alias string
	Began time.Time
	// Timeout is zero if it has none.
	Timeout time.Duration
	Err     error

	kind                  kind
	view                  string
	failFast, exactlyOnce bool
	cancelled             bool          // its context has no deadline, and is cancelled at that time
	expired               bool          // its deadline had passed
	overrun               time.Duration // past its deadline, less the process's stalls
}

// NoWrite is the Write of a call that has none.
const NoWrite = -1

// noCall is for a violation that no single call has caused.
var noCall = Call{Write: NoWrite}

func (c Call) String() string {
	text := c.kind.String()
	if c.Write != NoWrite {
		text += fmt.Sprint(" ", c.Write)
	}
	if text += " of " + c.Began.Format("15:04:05.000"); c.view != "" {
		text += " through " + c.view + " " + c.Alias
	}
	return text
}

// Reads reports whether it only reads its Write.
func (c Call) Reads() bool { return c.kind == reading }

// Failed reports whether it has ended with an error that its caller did not cause by a rollback.
func (c Call) Failed() bool { return c.Err != nil && !errors.Is(c.Err, errChangedMind) }

func (l *ledger) judge(c Call) {
	l.mu.Lock()
	defer l.mu.Unlock()
	r := &l.report
	if r.Calls++; l.opts.Ended != nil {
		l.opts.Ended(c)
	}
	slack := AuditSlack
	if c.kind != entry {
		slack, r.WorstOverrun = Slack, max(r.WorstOverrun, c.overrun)
	}
	if c.overrun > slack || c.overrun > 0 && l.opts.Virtual {
		l.addTo(r, Violation{Rule: Late, Call: c}, "%v returned %v after its deadline, with: %v", c, c.overrun, c.Err)
	}
	switch {
	case c.Err == nil:
		if c.Began.After(l.served[c.Alias]) {
			l.served[c.Alias] = c.Began
		}
		if c.kind == reading {
			r.Reads++
		}
	case c.Failed():
		l.failed[c.Alias] = c.Err
		l.judgeError(c)
	}
}

// judgeError is called with the lock held.
func (l *ledger) judgeError(c Call) {
	r, name := &l.report, c.errorKind()
	if name == "" {
		rule := Undocumented
		if isDuplicateKey(c.Err) { // the load's only unique keys are generated ones
			rule = KeyTaken
		}
		l.addTo(r, Violation{Rule: rule, Call: c}, "%v: %T: %v", c, c.Err, c.Err)
		return
	}
	r.Errors[name]++
	if c.exposed() {
		l.addTo(r, Violation{Rule: Exposed, Call: c}, "%v: %v", c, c.Err)
	}
	if c.Alias == Replay && c.toldToStartAgain() && !c.expired {
		r.notReplayed++
	}
}

func isDuplicateKey(err error) bool {
	return servererr.PostgresCode(err) == "23505" || servererr.MySQLNumber(err) == 1062
}

func (c Call) toldToStartAgain() bool {
	return c.kind.isOwnTx() && errors.Is(c.Err, failover.ErrRolledBack)
}

// exposed reports whether the error is one that exactly_once should have hidden.
func (c Call) exposed() bool {
	lost := errors.Is(c.Err, failover.ErrReconnected) || errors.Is(c.Err, failover.ErrTxUnknown)
	return c.exactlyOnce && c.kind != onPinned && lost && !c.expired && !c.toldToStartAgain()
}

// errorKind names the error, or is empty if the manual does not allow it for
// this call.
func (c Call) errorKind() string {
	is := func(target error) bool { return errors.Is(c.Err, target) }
	only := func(allowed bool, name string) string {
		if allowed {
			return name
		}
		return ""
	}
	inTx := c.kind.isOwnTx() || c.kind == managed
	var pgErr *pgconn.PgError
	errors.As(c.Err, &pgErr)
	switch {
	case c.kind == entry: // only a full disk may fail it
		return ""
	case is(failover.ErrRolledBack):
		return only(c.exactlyOnce, "ErrRolledBack")
	case is(failover.ErrTxUnknown):
		return only(inTx || c.exactlyOnce, "ErrTxUnknown")
	case is(failover.ErrReconnected):
		return "ErrReconnected"
	case is(failover.ErrFailed):
		return "ErrFailed"
	case is(failfast.ErrTripped):
		return only(c.failFast, "ErrTripped")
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

// judgeRead takes what a read of a write of kind k has returned.
func (l *ledger) judgeRead(read Call, k kind, echo, rows int) {
	if echo != read.Write || rows != 0 && rows != k.rows() {
		l.violate(Violation{Rule: WrongRead, Call: read}, "%v, a %v, found %d rows of %d", read, k, rows, echo)
	}
}

// judgeOwnRead takes the count of a read that had to see the write.
func (l *ledger) judgeOwnRead(read Call, rows int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.report.OwnReads++; rows == 0 {
		l.addTo(&l.report, Violation{Rule: Stale, Call: read}, "%v", read)
	}
}
