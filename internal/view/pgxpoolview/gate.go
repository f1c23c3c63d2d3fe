package pgxpoolview

import (
	"cmp"
	"context"
	"sync"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// gate puts the alias's gate in front of a pgxpool's queue. It is that pool's tracer,
// because only a tracer can give an acquire another context. It calls the user's tracer too.
type gate struct {
	pgx.QueryTracer // never called, as each connection has the user's own
	alias           Alias
	acquires        pgxpool.AcquireTracer // may be nil
	releases        pgxpool.ReleaseTracer // may be nil

	mu      sync.Mutex // guards waiters
	waiters map[*acquireContext]struct{}
}

func newGate(alias Alias, tracer pgx.QueryTracer) *gate {
	g := &gate{QueryTracer: tracer, alias: alias, waiters: map[*acquireContext]struct{}{}}
	g.acquires, _ = tracer.(pgxpool.AcquireTracer)
	g.releases, _ = tracer.(pgxpool.ReleaseTracer)
	return g
}

func (g *gate) TraceAcquireStart(ctx context.Context, p *pgxpool.Pool, data pgxpool.TraceAcquireStartData) context.Context {
	if ctx.Value(fetchCtxKey{}) != nil {
		return ctx
	}
	if g.acquires != nil {
		ctx = g.acquires.TraceAcquireStart(ctx, p, data)
	}
	a := &acquireContext{caller: ctx, alias: g.alias}
	a.Context, a.end = context.WithCancelCause(ctx)
	g.mu.Lock()
	g.waiters[a] = struct{}{}
	g.mu.Unlock()
	if err := g.alias.Binding().Admit(a.Context); err != nil {
		a.end(err)
	}
	return a
}

func (g *gate) TraceAcquireEnd(ctx context.Context, p *pgxpool.Pool, data pgxpool.TraceAcquireEndData) {
	a, ok := ctx.(*acquireContext)
	if !ok {
		return
	}
	g.mu.Lock()
	delete(g.waiters, a)
	g.mu.Unlock()
	a.end(nil)
	if g.acquires != nil {
		g.acquires.TraceAcquireEnd(a.caller, p, data)
	}
}

func (g *gate) TraceRelease(p *pgxpool.Pool, data pgxpool.TraceReleaseData) {
	if g.releases != nil {
		g.releases.TraceRelease(p, data)
	}
	// Back in the pool it would use up one of a waiter's few tries.
	if c := handedConnOf(data.Conn); c != nil && !c.usable() && !data.Conn.PgConn().IsBusy() {
		_ = data.Conn.Close(context.Background()) // a goodbye of five bytes, which needs no answer
	}
}

func (g *gate) releaseWaiters(err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for a := range g.waiters {
		a.end(err)
	}
}

// acquireContext is the context of one acquire. pgxpool returns its Err to the caller, so unlike
// that of other contexts it says what has happened to the alias.
type acquireContext struct {
	context.Context
	end    context.CancelCauseFunc
	caller context.Context
	alias  Alias

	once sync.Once
	err  error
}

func (a *acquireContext) Err() error {
	if a.Context.Err() == nil {
		return nil
	}
	a.once.Do(func() { a.err = a.explain() })
	return a.err
}

func (a *acquireContext) explain() error {
	if a.caller.Err() == nil {
		return context.Cause(a.Context)
	}
	b := a.alias.Binding()
	if r := b.Route(); !r.Ready() { // with an ended context, the wait only says why there is no host
		return cmp.Or(b.AwaitHost(a.caller, r), a.caller.Err())
	}
	return a.caller.Err()
}
