package pgxpoolview

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/hostpool"
)

var (
	errTripped = errors.New("tripped")
	errEnded   = errors.New("ended")
	errNoHost  = errors.New("no host")
)

// hostless is an alias whose route never has a host, so nothing is ever dialled.
type hostless struct {
	tracer tracer

	mu             sync.Mutex // guards the fields below
	ended, tripped error
}

func (a *hostless) set(ended, tripped error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.ended, a.tripped = ended, tripped
}

func (a *hostless) Binding() Binding {
	a.mu.Lock()
	defer a.mu.Unlock()
	return binding{a.ended, a.tripped, &a.tracer}
}

type binding struct {
	ended, tripped error
	tracer         *tracer
}

func (b binding) Ended() error                { return b.ended }
func (b binding) Tripped() error              { return b.tripped }
func (b binding) Admit(context.Context) error { return errors.Join(b.ended, b.tripped) }
func (binding) Borrower() hostpool.Borrower   { return nil }
func (binding) Cluster() Cluster              { return cluster{} }
func (binding) Route() *Route                 { return &Route{} }
func (binding) Pick(*Route) *hostpool.Pool    { return nil }

func (binding) AwaitHost(ctx context.Context, _ *Route) error {
	<-ctx.Done()
	return fmt.Errorf("%w (%w)", errNoHost, ctx.Err())
}

func (b binding) Settings() (Settings, error) {
	return Settings{
		Source: &dsn.Source{Hosts: []dsn.Addr{{Host: "db1", Port: 5432}}}, Tracer: b.tracer,
		MaxConns: 1, MaxLifetime: time.Hour, IdleTimeout: time.Hour, UpkeepInterval: time.Minute,
	}, nil
}

type cluster struct{ Cluster }

func (cluster) ConnectTimeout() time.Duration { return time.Second }

// tracer is a user's. It records the error of each acquire that it has seen from start to end.
type tracer struct {
	pgx.QueryTracer
	mu   sync.Mutex
	errs []error
}

type tracedKey struct{}

func (*tracer) TraceAcquireStart(ctx context.Context, _ *pgxpool.Pool, _ pgxpool.TraceAcquireStartData) context.Context {
	return context.WithValue(ctx, tracedKey{}, true)
}

func (t *tracer) TraceAcquireEnd(ctx context.Context, _ *pgxpool.Pool, data pgxpool.TraceAcquireEndData) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if ctx.Value(tracedKey{}) != nil {
		t.errs = append(t.errs, data.Err)
	}
}

func withPool(t *testing.T, test func(*testing.T, *hostless, *Holder, *pgxpool.Pool)) {
	synctest.Test(t, func(t *testing.T) {
		alias, holder := new(hostless), new(Holder)
		p, err := holder.Get(alias)
		require.NoError(t, err)
		defer holder.Close(nil, 0)
		test(t, alias, holder, p)
	})
}

func TestGateReleasesWaitersAndRefusesNewCallers(t *testing.T) {
	withPool(t, func(t *testing.T, alias *hostless, holder *Holder, p *pgxpool.Pool) {
		const waiters = 3 // one for the connect, and two in the pgxpool's queue
		errs := make(chan error, waiters)
		for range waiters {
			go func() {
				_, err := p.Acquire(t.Context())
				errs <- err
			}()
		}
		synctest.Wait()
		holder.ReleaseWaiters(nil)
		synctest.Wait()
		require.Empty(t, errs)

		alias.set(nil, errTripped)
		holder.ReleaseWaiters(errTripped)
		for range waiters {
			assert.ErrorIs(t, <-errs, errTripped)
		}
		_, err := p.Acquire(t.Context())
		assert.ErrorIs(t, err, errTripped)
		assert.Empty(t, holder.current.Load().gate.waiters)
	})
}

func TestCallerWhoGivesUpLearnsWhyAndSoDoesTheTracer(t *testing.T) {
	withPool(t, func(t *testing.T, alias *hostless, _ *Holder, p *pgxpool.Pool) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err := p.Acquire(ctx)
		assert.ErrorIs(t, err, errNoHost)
		assert.ErrorIs(t, err, context.DeadlineExceeded)
		assert.Equal(t, []error{err}, alias.tracer.errs)
	})
}

func TestPoolIsSharedUntilItIsClosed(t *testing.T) {
	withPool(t, func(t *testing.T, alias *hostless, holder *Holder, first *pgxpool.Pool) {
		again, err := holder.Get(alias)
		require.NoError(t, err)
		assert.Same(t, first, again)

		first.Close()
		second, err := holder.Get(alias)
		require.NoError(t, err)
		assert.NotSame(t, first, second)

		alias.set(errEnded, nil)
		_, err = holder.Get(alias)
		assert.ErrorIs(t, err, errEnded)
	})
}
