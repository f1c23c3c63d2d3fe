package session_test

import (
	"cmp"
	"context"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/internal/config/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session"
	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/testing/enginetest"
)

// failoverTakes is how long the fake source has no host after a loss.
const failoverTakes = 5 * time.Second

var (
	errSyntax   = enginetest.ServerError(engine.SQL)
	errReadOnly = enginetest.ServerError(engine.ReadOnly)
	errDeadlock = enginetest.ServerError(engine.Conflict)
)

// source lends a new fake connection each time.
type source struct {
	enginetest.Driver
	engine dsn.Engine

	policy      session.Policy
	failoverOff bool
	demoted     bool  // the answer to Demoted
	noHost      error // how the wait after a loss ends

	acquired, held, losses, timeouts, retired, private, stops int
}

func (s *source) Engine() dsn.Engine     { return s.engine }
func (s *source) Policy() session.Policy { return s.policy }
func (*source) Count(session.Recovery)   {}

func (s *source) Acquire(ctx context.Context) (session.Lease, error) {
	link, _, err := engine.NewEndpoint(dsn.Addr{}, nil).Dial(ctx, engine.DialOptions{Driver: s, Timeout: time.Second})
	if err != nil {
		return nil, err
	}
	s.acquired++
	s.held++
	return &lease{source: s, link: link}, nil
}

type lease struct {
	session.Lease // for the commit table, which only the tests on real servers use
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
func (*lease) ReportBroken()                  {}
func (l *lease) Demoted(context.Context) bool { return l.demoted }

func (l *lease) ReportLoss() func(context.Context) error {
	if l.losses++; l.failoverOff {
		return nil
	}
	return func(ctx context.Context) error { return cmp.Or(task.Sleep(ctx, failoverTakes), l.noHost) }
}

// reply is how the fake server and the network treat one call.
type reply func(*enginetest.Conn) error

func ok(c *enginetest.Conn) error         { c.Send(); return nil }
func replyLost(c *enginetest.Conn) error  { c.Send(); return c.Break() }
func deadBefore(c *enginetest.Conn) error { return c.Break() }

func fails(err error) reply { return func(c *enginetest.Conn) error { c.Send(); return err } }

// opens and ends are r with the server's transaction flag changed.
func opens(r reply) reply { return func(c *enginetest.Conn) error { c.Tx = true; return r(c) } }
func ends(r reply) reply  { return func(c *enginetest.Conn) error { c.Tx = false; return r(c) } }

// rig is a session on fake connections.
type rig struct {
	session.Session
	*source
	ctx   context.Context
	calls int // that reached the driver
}

func newRig(ctx context.Context, e dsn.Engine) *rig {
	r := &rig{source: &source{engine: e}, ctx: ctx}
	r.Session = session.New(r.source)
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

// driver plays the replies in turn, and repeats the last.
func (r *rig) driver(replies ...reply) func(engine.Conn) error {
	return func(c engine.Conn) error {
		r.calls++
		next := replies[0]
		replies = replies[min(1, len(replies)-1):]
		return next(c.(*enginetest.Conn))
	}
}

func (r *rig) exec(sql string, replies ...reply) error {
	return r.Do(r.ctx, &session.Call{SQL: sql}, r.driver(replies...))
}

func (r *rig) begin() error { return r.Begin(r.ctx, session.TxOptions{}, r.driver(opens(ok))) }

// end is the driver's Commit or Rollback, which sends nothing on a broken connection.
func (r *rig) end(how reply) func() error {
	return func() error {
		if r.Conn().Broken() {
			return net.ErrClosed
		}
		return r.driver(how)(r.Conn())
	}
}

func (r *rig) commit(how reply) error { return r.Commit(r.ctx, r.end(how), r.end(ends(ok))) }
func (r *rig) rollback() error        { return r.Rollback(r.ctx, r.end(ends(ok))) }

// inTx is InTx, with fn given the number of its run.
func (r *rig) inTx(commit reply, fn func(run int) error) (runs int, err error) {
	err = session.RunTx(r.ctx, r.source, session.TxFuncs[*rig]{
		Begin: func(ctx context.Context) (*rig, error) {
			return r, r.Begin(ctx, session.TxOptions{}, r.driver(opens(ok)))
		},
		Commit: func(*rig) error { return r.commit(commit) },
		Rollback: func(*rig) error {
			defer r.End()
			if !r.InTx() {
				return nil
			}
			return r.rollback()
		},
	}, func(*rig) error { runs++; return fn(runs) })
	return runs, err
}
