package session_test

import (
	"cmp"
	"context"
	"database/sql/driver"
	"errors"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool/waitqueue"
	"github.com/standfast-db/standfast/internal/ownwrites/bookmark"
	"github.com/standfast-db/standfast/internal/session"
	"github.com/standfast-db/standfast/internal/session/replay"
	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/testing/enginetest"
)

// failoverTakes is how long the fake source has no host after a loss.
const failoverTakes = 5 * time.Second

var (
	errSyntax   = enginetest.ServerError(engine.SQL)
	errReadOnly = enginetest.ServerError(engine.ReadOnly)
	errDeadlock = errors.Join(enginetest.ServerError(engine.Conflict), &mysql.MySQLError{Number: 1213})
)

// source lends a new fake connection each time.
type source struct {
	enginetest.Driver
	engine dsn.Engine

	policy      session.Policy
	precedence  replay.Precedence
	failoverOff bool
	demoted     bool  // the answer to Demoted
	noHost      error // how the wait after a loss ends
	fate        session.Fate
	refusal     error // of Acquire
	// onReader and forReads shape the answer to WritesTo.
	onReader, forReads bool
	orphans            []engine.Orphan

	acquired, held, losses, timeouts, retired, private, stops, inquiries, repeats, broken int
	// ahead says for each Acquire whether it would pass a queue.
	ahead []bool
}

func (s *source) Engine() dsn.Engine             { return s.engine }
func (s *source) Policy() session.Policy         { return s.policy }
func (s *source) Count(session.Recovery)         { s.repeats++ }
func (*source) CountRefusal(replay.Reason)       {}
func (s *source) Precedence() *replay.Precedence { return &s.precedence }

func (s *source) Acquire(ctx context.Context) (session.Lease, error) {
	if s.refusal != nil {
		return nil, s.refusal
	}
	link, _, err := engine.NewEndpoint(dsn.Addr{}).Dial(ctx, engine.DialOptions{Driver: s, Timeout: time.Second})
	if err != nil {
		return nil, err
	}
	var queue waitqueue.Queue[int, error]
	queue.Push(ctx, 0, time.Now())
	s.ahead = append(s.ahead, queue.OldestSince().IsZero())
	s.acquired++
	s.held++
	return &lease{source: s, link: link}, nil
}

type lease struct {
	session.Lease // for the commit table, which only the tests on the model of PostgreSQL use
	*source
	link engine.Link
}

func (l *lease) Link() *engine.Link           { return &l.link }
func (*lease) Origin() (string, dsn.Addr)     { return "Orders", dsn.Addr{Host: "db1", Port: 5432} }
func (l *lease) Release()                     { l.held-- }
func (l *lease) ReportTimeout()               { l.timeouts++ }
func (l *lease) Retire()                      { l.retired++ }
func (l *lease) MarkPrivate()                 { l.private++ }
func (l *lease) StopInterrupted()             { l.stops++ }
func (l *lease) Private() bool                { return l.private > 0 }
func (*lease) StallHint() string              { return "" }
func (*lease) Note(engine.Activity, string)   {}
func (l *lease) ReportBroken()                { l.broken++ }
func (l *lease) Demoted(context.Context) bool { return l.demoted }

func (l *lease) MayBeOrphaned(o engine.Orphan) { l.orphans = append(l.orphans, o) }

// thePool is the one that every lease writes to.
type thePool struct{ bookmark.Pool }

func (thePool) Epoch() uint64 { return 1 }

func (l *lease) WritesTo() (bookmark.Pool, bool) {
	if l.onReader {
		return nil, true
	}
	return thePool{}, l.forReads
}

func (l *lease) ReportLoss() session.LossReport {
	report := session.LossReport{Fate: func(context.Context, time.Time) session.Fate { l.inquiries++; return l.fate }}
	if l.losses++; !l.failoverOff {
		report.AwaitHost = func(ctx context.Context) error { return cmp.Or(task.Sleep(ctx, failoverTakes), l.noHost) }
	}
	return report
}

// reply is how the fake server and the network treat one call.
type reply func(*enginetest.Conn) error

func ok(c *enginetest.Conn) error         { c.Send(); return nil }
func replyLost(c *enginetest.Conn) error  { c.Send(); return c.Break() }
func deadBefore(c *enginetest.Conn) error { return c.Break() }

func fails(err error) reply { return func(c *enginetest.Conn) error { c.Send(); return err } }

// refuses is a driver that returns err before it has sent anything.
func refuses(err error) reply { return func(*enginetest.Conn) error { return err } }

// opens and ends are r with the server's transaction flag changed.
func opens(r reply) reply { return func(c *enginetest.Conn) error { c.Tx = true; return r(c) } }
func ends(r reply) reply  { return func(c *enginetest.Conn) error { c.Tx = false; return r(c) } }

// rig is a session on fake connections.
type rig struct {
	session.Session
	*source
	ctx   context.Context
	calls int // that reached the driver
	// kind is that of the test's latest call, and replies are for it.
	kind    engine.Kind
	replies []reply
	// given lists all that the driver was given, on a broken connection too.
	given []engine.Kind
	// onClose, if not nil, is the Close of the driver's rows.
	onClose func() error
}

func newRig(ctx context.Context, e dsn.Engine) *rig {
	r := &rig{source: &source{engine: e}, ctx: ctx}
	r.Session = session.New(r.source)
	r.OnRun, r.policy.StallAfter = r.play, time.Second
	return r
}

// withSession runs test in virtual time. Ending the session must free its connection.
func withSession(t *testing.T, test func(*testing.T, *rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t.Context(), dsn.MySQL)
		test(t, r)
		r.End()
		assert.Zero(t, r.held)
	})
}

// play gives the replies in turn, and repeats the last. The session's own begins and ends succeed.
func (r *rig) play(c *enginetest.Conn, op engine.Op) (engine.Result, error) {
	switch r.given = append(r.given, op.Kind); {
	case c.Broken():
		return engine.Result{}, net.ErrClosed
	case op.Kind != r.kind && op.Kind == engine.Begin:
		return engine.Result{}, opens(ok)(c)
	case op.Kind != r.kind:
		return engine.Result{}, ends(ok)(c)
	}
	r.calls++
	next := r.replies[0]
	r.replies = r.replies[min(1, len(r.replies)-1):]
	return engine.Result{Open: op.Kind == engine.Query || op.Kind == engine.Batch, Rows: noRows{onClose: r.onClose}}, next(c)
}

type noRows struct {
	driver.Rows
	onClose func() error
}

func (n noRows) Close() error {
	if n.onClose == nil {
		return nil
	}
	return n.onClose()
}

// conn returns the connection that the session holds.
func (r *rig) conn() *enginetest.Conn { return r.Conn().(*enginetest.Conn) }

func (r *rig) open(op engine.Op, replies ...reply) (*session.Results, error) {
	r.kind, r.replies = op.Kind, replies
	results := new(session.Results)
	return results, r.Open(r.ctx, op, results)
}

func endedContext() context.Context {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return ctx
}

func (r *rig) run(ctx context.Context, op engine.Op, replies ...reply) error {
	r.kind, r.replies = op.Kind, replies
	_, err := r.Run(ctx, op)
	return err
}

func (r *rig) exec(sql string, replies ...reply) error {
	return r.run(r.ctx, engine.Op{SQL: sql}, replies...)
}

func (r *rig) beginWith(ctx context.Context) error {
	return r.run(ctx, engine.Op{Kind: engine.Begin}, opens(ok))
}

func (r *rig) begin() error           { return r.beginWith(r.ctx) }
func (r *rig) commit(how reply) error { return r.run(r.ctx, engine.Op{Kind: engine.Commit}, how) }
func (r *rig) rollback() error        { return r.run(r.ctx, engine.Op{Kind: engine.Rollback}, ends(ok)) }

// inTx is InTx, with fn given the number of its run.
func (r *rig) inTx(commit reply, fn func(run int) error) (runs int, err error) {
	open := false
	err = session.InTx(r.ctx, session.TxFuncs[*rig]{
		Begin: func(ctx context.Context) (*rig, error) {
			err := r.beginWith(ctx)
			open = err == nil
			return r, err
		},
		Commit: func(*rig) error { open = false; return r.commit(commit) },
		Rollback: func(*rig) error {
			defer r.End()
			if !open {
				return nil
			}
			return r.rollback()
		},
	}, func(*rig) error { runs++; return fn(runs) })
	return runs, err
}
