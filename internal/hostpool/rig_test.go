package hostpool_test

import (
	"context"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/hostpool/waitqueue"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/side"
	"github.com/standfast-db/standfast/internal/testing/enginetest"
	"github.com/standfast-db/standfast/internal/wire"
	"github.com/standfast-db/standfast/internal/wiring"
)

const (
	ms             = time.Millisecond
	connectTimeout = 3 * time.Second
	reconnect      = 250 * ms
	acquireTimeout = 30 * time.Second
)

var (
	addr       = dsn.Addr{Host: "db1", Port: 5432}
	errNetwork = errors.New("connection refused")
	errLogin   = enginetest.ServerError(engine.SQL)
	errFull    = enginetest.ServerError(engine.Full)
)

// rig is a pool on fake connections. It also plays the topology monitor.
type rig struct {
	*hostpool.Pool
	t          *testing.T
	driver     *enginetest.Driver
	began      time.Time
	notStopped atomic.Int64
	elsewhere  []*hostpool.Pool // for each Acquire

	mu        sync.Mutex // guards the fields below
	host      hoststate.Host
	faults    []hoststate.FaultKind
	refreshes int
	overloads []waitqueue.OverloadReport
	admitErr  error
	setUp     func(context.Context, engine.Conn) error
}

func limits(maxConns int) hostpool.Limits {
	return hostpool.Limits{MaxConns: maxConns, IdleTimeout: 10 * time.Minute, MaxLifetime: time.Hour}
}

// withPool runs test in virtual time on a pool whose host is the writer. Closing
// it must leave no connection and no goroutine.
func withPool(t *testing.T, limits hostpool.Limits, test func(*testing.T, *rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, limits)
		test(t, r)
		r.close()
	})
}

func newRig(t *testing.T, limits hostpool.Limits) *rig {
	r := &rig{t: t, driver: &enginetest.Driver{}, began: time.Now()}
	r.host = hoststate.Host{Addr: addr, Health: hoststate.NewHealth(time.Hour)}
	r.Pool = hostpool.New(hostpool.Config{
		Addr: addr, Driver: r.driver, Side: side.New(engine.NewEndpoint(addr)), Monitor: r, Health: r.host.Health,
		Guard: func(wiring.Watched) (wire.Guard, func()) { return nil, func() {} },
		SetUp: func(ctx context.Context, c engine.Conn) error {
			if r.setUp == nil {
				return nil
			}
			return r.setUp(ctx, c)
		},
		Overload: func(report waitqueue.OverloadReport) {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.overloads = append(r.overloads, report)
		},
		Interrupted:    func() {},
		NotStopped:     func(error) { r.notStopped.Add(1) },
		ConnectTimeout: connectTimeout, ReaderConnectTimeout: time.Second, ReconnectInterval: reconnect, TraceAcquire: true,
	}, limits)
	r.become(hoststate.Writer)
	return r
}

func (r *rig) close() {
	r.Close()
	r.Abandon(net.ErrClosed)
	r.Wait()
	assert.True(r.t, r.IsDrained())
	assert.Empty(r.t, r.driver.Open())
}

func (r *rig) Admit(context.Context, dsn.Addr, engine.Report) (uint64, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.host.Generation, r.admitErr
}

func (r *rig) Recheck(fault hoststate.Fault) hoststate.Recheck {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.faults = append(r.faults, fault.Kind)
	return hoststate.Recheck{Addr: addr, Round: uint64(len(r.faults))}
}

func (r *rig) Refresh() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.refreshes++
}

func (r *rig) change(edit func(*hoststate.Host)) {
	r.mu.Lock()
	edit(&r.host)
	host := r.host
	r.mu.Unlock()
	r.Update(host)
	synctest.Wait()
}

// become changes the host's state, which starts a new generation.
func (r *rig) become(state hoststate.State) {
	r.change(func(h *hoststate.Host) { h.State, h.Generation = state, h.Generation+1 })
}

type borrower struct {
	name   string
	barred atomic.Bool
	waited time.Duration
}

func (b *borrower) Name() string               { return b.name }
func (b *borrower) CanUse(*hostpool.Pool) bool { return !b.barred.Load() }

func (b *borrower) Waited(_ context.Context, _ dsn.Addr, since time.Time, _ bool) {
	b.waited += time.Since(since)
}

// request is an Acquire in the background. Read its result once it is done.
type request struct {
	borrower
	conn *hostpool.Conn
	err  error
	done chan struct{}
}

func (q *request) waiting() bool {
	synctest.Wait()
	select {
	case <-q.done:
		return false
	default:
		return true
	}
}

// ask starts an Acquire, and lets all happen that takes no time.
func (r *rig) ask(ctx context.Context, name string) *request {
	q := &request{borrower: borrower{name: name}, done: make(chan struct{})}
	go func() {
		defer close(q.done)
		q.conn, q.err = r.Acquire(ctx, &q.borrower, time.Now(), time.Now().Add(acquireTimeout), r.elsewhere...)
	}()
	synctest.Wait()
	return q
}

func (r *rig) try() (*hostpool.Conn, error) {
	q := r.ask(r.t.Context(), "Orders")
	<-q.done
	return q.conn, q.err
}

func (r *rig) take() *hostpool.Conn {
	r.t.Helper()
	c, err := r.try()
	require.NoError(r.t, err)
	return c
}

// makeIdle leaves n idle connections, and returns them in the order of their release.
func (r *rig) makeIdle(n int) (conns []*hostpool.Conn) {
	for range n {
		conns = append(conns, r.take())
	}
	for _, c := range conns {
		c.Release()
	}
	return conns
}

func (r *rig) open() int {
	synctest.Wait()
	return len(r.driver.Open())
}

func fake(c *hostpool.Conn) *enginetest.Conn { return c.Conn.(*enginetest.Conn) }

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}
