package ownwrites

import (
	"context"
	"errors"
	"iter"
	"net"
	"slices"
	"strconv"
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
	"github.com/standfast-db/standfast/internal/ownwrites/bookmark"
	"github.com/standfast-db/standfast/internal/ownwrites/position"
	"github.com/standfast-db/standfast/internal/side"
	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/testing/enginetest"
	"github.com/standfast-db/standfast/internal/wire"
	"github.com/standfast-db/standfast/internal/wiring"
)

const (
	ms         = time.Millisecond
	roundTrip  = 5 * ms
	catchUp    = 50 * ms
	timeout    = 30 * time.Second
	assumedLag = 5 * time.Second
	maxConns   = 10
)

var writerReport = engine.Report{Writer: true, BootID: "0"}

// server is a fake host with a real pool. It answers a question for its position after roundTrip.
type server struct {
	enginetest.Driver
	pool *hostpool.Pool
	host hoststate.Host

	// history and lsn are its position. It has none if history is zero.
	history, lsn atomic.Uint64
	// missing, if set, is what it says that it lacks.
	missing atomic.Pointer[position.Range]
	// failures is how many of the next questions get an SQL error.
	failures  atomic.Int64
	questions atomic.Int64
}

func (s *server) Connect(ctx context.Context, addr dsn.Addr, transport *wire.Transport) (engine.Conn, error) {
	conn, err := s.Driver.Connect(ctx, addr, transport)
	if err != nil {
		return nil, err
	}
	return serverConn{conn, s}, nil
}

type serverConn struct {
	engine.Conn
	server *server
}

func (c serverConn) Applied(ctx context.Context) (position.Position, error) {
	c.server.questions.Add(1)
	var found position.Position
	if history := c.server.history.Load(); history != 0 {
		found = at(history, c.server.lsn.Load())
	}
	if missing := c.server.missing.Load(); missing != nil {
		found.Missing = []position.Range{*missing}
	}
	if err := task.Sleep(ctx, roundTrip); err != nil {
		return position.Position{}, err
	}
	if c.server.failures.Add(-1) >= 0 {
		return position.Position{}, enginetest.ServerError(engine.SQL)
	}
	return found, nil
}

func (c serverConn) Written(ctx context.Context, _ bool) (position.Position, error) {
	return c.Applied(ctx)
}

// rig is a writer and its readers, in virtual time. It plays the registry and the monitor.
type rig struct {
	t       *testing.T
	cluster *Cluster
	writer  *server
	readers []*server
	sampler *Sampler
	// markAge is how long ago the writes of new bookmarks were made.
	markAge time.Duration

	toReaders, toWriter atomic.Pointer[Route]
	lastWriter          atomic.Pointer[engine.Report]
	closed              atomic.Bool
	// borrows counts the calls for a reader's connection, and tries the looks at the gate.
	borrows, tries atomic.Int64
	reads          sync.WaitGroup
}

// withReaders runs test on n readers that stand still until it moves them. Closing the aliases
// must then end all reads at once, and leave nothing on the waitlist.
func withReaders(t *testing.T, n int, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t}
		r.lastWriter.Store(&writerReport)
		r.cluster = NewCluster(NewRef(r, "main", "main", &dsn.Source{}), Config{CatchUp: catchUp, AssumedLag: assumedLag, Timeout: timeout}, r)
		r.writer = r.newServer(0, hoststate.Writer)
		for i := range n {
			r.readers = append(r.readers, r.newServer(i+1, hoststate.Reader))
		}
		r.sampler = NewSampler(side.New(engine.NewEndpoint(dsn.Addr{})), engine.DialOptions{Driver: r.writer, Timeout: time.Second})
		r.route(&r.toWriter, r.writer)
		r.route(&r.toReaders, r.readers...)
		defer r.close()
		test(t, r)
	})
}

func (r *rig) close() {
	began := time.Now()
	r.closed.Store(true)
	r.route(&r.toReaders, r.readers...)
	r.reads.Wait()
	assert.LessOrEqual(r.t, time.Since(began), 2*roundTrip)
	list := &r.cluster.waitlist
	list.mu.Lock()
	assert.Zero(r.t, list.waiters.Len())
	assert.Empty(r.t, list.polling)
	assert.False(r.t, list.timer != nil && list.timer.Stop(), "the timer runs")
	list.mu.Unlock()
	r.sampler.Close()
	for _, s := range append(r.readers, r.writer) {
		assert.Zero(r.t, s.pool.Load(), "a connection is still held")
		s.pool.Close()
		s.pool.Abandon(net.ErrClosed)
		s.pool.Wait()
	}
}

func (r *rig) newServer(i int, state hoststate.State) *server {
	s, addr := &server{}, dsn.Addr{Host: "db" + strconv.Itoa(i), Port: 5432}
	s.BootID = strconv.Itoa(i)
	s.history.Store(writerReport.History())
	s.host = hoststate.Host{
		Addr: addr, State: state, Generation: 1, Health: hoststate.NewHealth(time.Hour),
		Report: engine.Report{Writer: state == hoststate.Writer, BootID: s.BootID},
	}
	s.pool = hostpool.New(hostpool.Config{
		Interrupted: func() {},
		Addr:        addr, Driver: s, Side: side.New(engine.NewEndpoint(addr)), Monitor: r, Health: s.host.Health,
		Guard:    func(wiring.Watched) (wire.Guard, func()) { return nil, func() {} },
		Overload: func(waitqueue.OverloadReport) {}, NotStopped: func(error) {},
		ConnectTimeout: time.Second, ReconnectInterval: 250 * ms,
	}, hostpool.Limits{MaxConns: maxConns, IdleTimeout: time.Hour, MaxLifetime: time.Hour})
	s.pool.Update(s.host)
	return s
}

var errNoHost = errors.New("no host")

// route replaces a route. Without servers, calls wait on it for 2.5 s.
func (r *rig) route(slot *atomic.Pointer[Route], servers ...*server) {
	route := &Route{Snapshot: r.Snapshot(), Replaced: make(chan struct{})}
	for _, s := range servers {
		route.Hosts, route.Targets, route.Weights = append(route.Hosts, &s.host), append(route.Targets, s.pool), append(route.Weights, 1)
	}
	if !route.Ready() {
		route.WaitUntil, route.Err = time.Now().Add(2500*ms), errNoHost
	}
	if old := slot.Swap(route); old != nil {
		close(old.Replaced)
	}
}

func (r *rig) Cluster(string) *Cluster                   { return r.cluster }
func (r *rig) Clusters() iter.Seq[*Cluster]              { return slices.Values([]*Cluster{r.cluster}) }
func (r *rig) ToWriter() *Route                          { return r.toWriter.Load() }
func (r *rig) LastWriter() *engine.Report                { return r.lastWriter.Load() }
func (r *rig) Epoch() uint64                             { return 1 }
func (r *rig) Sampler(dsn.Addr) *Sampler                 { return r.sampler }
func (r *rig) Refresh()                                  {}
func (r *rig) Recheck(hoststate.Fault) hoststate.Recheck { return hoststate.Recheck{} }

func (r *rig) Admit(context.Context, dsn.Addr, engine.Report) (uint64, error) { return 1, nil }

func (r *rig) Snapshot() *hoststate.Snapshot {
	return &hoststate.Snapshot{Hosts: []hoststate.Host{r.writer.host}}
}

func (r *rig) Await(context.Context, func(*hoststate.Snapshot) bool) *hoststate.Snapshot {
	return r.Snapshot()
}

// lender borrows from the first host of a route that it can connect to.
type lender struct {
	rig   *rig
	route *atomic.Pointer[Route]
	// hold, if not nil, runs before each borrow. Its error is that of the borrow.
	hold func(context.Context) error
}

func (l *lender) Route() *Route              { return l.route.Load() }
func (l *lender) Current() bool              { return !l.rig.closed.Load() }
func (l *lender) MaxWait() time.Duration     { return timeout }
func (l *lender) Release(c *hostpool.Conn)   { c.Release() }
func (l *lender) Name() string               { return "any" }
func (l *lender) CanUse(*hostpool.Pool) bool { return true }

func (l *lender) Waited(context.Context, dsn.Addr, time.Time, bool) {}

func (l *lender) Tripped() bool {
	l.rig.tries.Add(1)
	return false
}

func (l *lender) AwaitHost(_ context.Context, route *Route) error { return route.Err }

func (l *lender) TryBorrow(ctx context.Context, route *Route, _ time.Duration) (*hostpool.Conn, error) {
	return l.Borrow(ctx, route)
}

func (l *lender) Borrow(ctx context.Context, route *Route) (conn *hostpool.Conn, err error) {
	if l.route == &l.rig.toReaders {
		l.rig.borrows.Add(1)
	}
	if l.hold != nil {
		if err := l.hold(ctx); err != nil {
			return nil, err
		}
	}
	for _, target := range route.Targets {
		if conn, err = target.Acquire(ctx, l, time.Now(), time.Now().Add(timeout)); err == nil {
			break
		}
	}
	return conn, err
}

func (r *rig) alias(name string, strict bool) *Alias {
	return &Alias{
		Name: name, Strict: strict, Cluster: r.cluster, Counts: new(Counts),
		Readers: &lender{rig: r, route: &r.toReaders}, Writer: &lender{rig: r, route: &r.toWriter},
	}
}

// after returns a context with the bookmark of a write at lsn, which the writer has.
func (r *rig) after(ctx context.Context, lsn uint64) context.Context {
	r.writer.lsn.Store(max(r.writer.lsn.Load(), lsn))
	ctx, _ = bookmark.Track(ctx, []bookmark.Mark{{Pool: r.cluster.ref.Tag(), At: time.Now().Add(-r.markAge), Position: at(writerReport.History(), lsn)}})
	return ctx
}

// crowd is a number of reads in the background.
type crowd struct {
	mu     sync.Mutex
	served map[*hostpool.Pool]int
	errs   []error
	lastAt time.Time // when the latest one ended
}

// start begins n reads that must see the write at lsn, and lets all happen that takes no time.
func (r *rig) start(ctx context.Context, a *Alias, n int, lsn uint64) *crowd {
	c := &crowd{served: map[*hostpool.Pool]int{}}
	for range n {
		ctx := r.after(ctx, lsn)
		read := a.NewRead(ctx)
		require.NotNil(r.t, read)
		r.reads.Go(func() {
			conn, err := read.Acquire(ctx)
			c.mu.Lock()
			defer c.mu.Unlock()
			if c.lastAt = time.Now(); err != nil {
				c.errs = append(c.errs, err)
				return
			}
			c.served[conn.Pool()]++
			conn.Release()
		})
	}
	synctest.Wait()
	return c
}

func (c *crowd) servedBy(s *server) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.served[s.pool]
}

// ended returns the errors so far, and when the latest read ended.
func (c *crowd) ended() (errs []error, lastAt time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.errs, c.lastAt
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

// growth returns by how much each counter grows while the given time passes.
func growth(d time.Duration, counters ...*atomic.Int64) []int {
	grown := make([]int, len(counters))
	for i, c := range counters {
		grown[i] = -int(c.Load())
	}
	pass(d)
	for i, c := range counters {
		grown[i] += int(c.Load())
	}
	return grown
}
