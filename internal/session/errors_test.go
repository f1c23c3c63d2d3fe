package session

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/hostpool/waitqueue"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/session/callerr"
	"github.com/standfast-db/standfast/internal/wiring"
)

type stated interface {
	error
	SQLState() string
	SafeToRetry() bool
}

func assertState(t *testing.T, err error, state string, safe bool) {
	t.Helper()
	s, ok := errors.AsType[stated](err)
	require.True(t, ok, "%v has no SQLSTATE", err)
	assert.Equal(t, state, s.SQLState())
	assert.Equal(t, safe, s.SafeToRetry())
}

func TestLost(t *testing.T) {
	errDown := errors.New("connection refused")
	none := noHostError(errDown)
	const noneText = `; pool "main" has no suitable host for strict-writer (context canceled): db0:5432: connection refused`
	reconnected, unknown, failed := failover.ErrReconnected, failover.ErrTxUnknown, failover.ErrFailed
	for name, c := range map[string]struct {
		loss        loss
		state, text string
		safe        bool
		is          []error
	}{
		"statement": {loss{}, "08S02", "the statement may have run; a host is available again", false, []error{reconnected}},
		"harmless call": {
			loss{noEffect: true}, "08S02", "the call had no effect; a host is available again", true, []error{reconnected},
		},
		"transaction": {loss{inTx: true}, "08007", "start the transaction again", false, []error{unknown}},
		"harmless call in a transaction": {
			loss{inTx: true, noEffect: true}, "08007", "start the transaction again", false, []error{unknown},
		},
		"commit": {loss{inTx: true, commit: true}, "08007", "the transaction may have committed", false, []error{unknown}},
		"statement, no host": {
			loss{noHost: none}, "08001", "the statement may have run" + noneText, false, []error{failed, context.Canceled, errDown},
		},
		"harmless call, no host": {
			loss{noEffect: true, noHost: none}, "08001", "the call had no effect" + noneText, true, []error{failed, context.Canceled, errDown},
		},
		"transaction, no host": {
			loss{inTx: true, noHost: none}, "08001", "start the transaction again" + noneText, false, []error{failed, context.Canceled, errDown},
		},
		"commit, no host": {
			loss{inTx: true, commit: true, noHost: none}, "08007", "the transaction may have committed" + noneText,
			false, []error{unknown, failed, context.Canceled, errDown},
		},
		"statement, other obstacle": {
			loss{noHost: errDown}, "08001", "the statement may have run; no suitable host: connection refused", false, []error{failed, errDown},
		},
	} {
		t.Run(name, func(t *testing.T) {
			c.loss.alias, c.loss.host, c.loss.cause = "Orders", dsn.Addr{Host: "db0", Port: 5432}, io.EOF
			err := c.loss.err()
			assert.EqualError(t, err, `standfast: alias "Orders" lost its connection to db0:5432: EOF; `+c.text+" (SQLSTATE "+c.state+")")
			assertState(t, err, c.state, c.safe)
			assert.ErrorIs(t, err, io.EOF)
			for _, target := range []error{reconnected, unknown, failed, context.Canceled, errDown} {
				assert.Equal(t, slices.Contains(c.is, target), errors.Is(err, target), "%v", target)
			}
		})
	}
}

func TestCommitWithNoHostToSettleOnIsErrFailedToo(t *testing.T) {
	err := loss{inTx: true, commit: true, cause: io.EOF}.unsettled(noHostError(io.EOF)).Err
	assert.ErrorIs(t, err, failover.ErrTxUnknown)
	assert.ErrorIs(t, err, failover.ErrFailed)
	assertState(t, err, "08007", false)
}

// noHostError is what a caller gets whose context ends while the only host is down.
func noHostError(cause error) error {
	router := failover.NewRouter(failover.Config{}, failover.StrictWriter, wiring.Router[noTarget]{
		Pool: "main", Target: func(dsn.Addr) noTarget { return noTarget{} }, Observe: func(wiring.Availability, error) {},
	}, nil)
	for _, host := range []hoststate.Host{{State: hoststate.Writer}, {State: hoststate.Down, Err: cause}} {
		host.Addr = dsn.Addr{Host: "db0", Port: 5432}
		router.Update(&hoststate.Snapshot{Hosts: []hoststate.Host{host}})
	}
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return router.Wait(ctx, router.Route())
}

type noTarget struct{}

func (noTarget) Load() int { return 0 }

func TestSafeToRetry(t *testing.T) {
	lost := func(l loss) error { l.cause = pgconn.ErrConnClosed; return l.outcome().Err }
	tripped := &failfast.TrippedError{Cause: io.EOF}
	for i, err := range []error{
		tripped, fmt.Errorf("saving: %w", tripped), callerr.NoEffect(io.EOF), lost(loss{noEffect: true}),
		waitqueue.ErrBusy, fmt.Errorf("saving: %w", waitqueue.ErrBusy), failfast.ErrTripped,
	} {
		assert.True(t, SafeToRetry(err), i)
	}
	for i, err := range []error{
		nil, io.EOF, pgconn.ErrConnClosed, &callerr.Marked{Err: tripped}, &callerr.Marked{Err: waitqueue.ErrBusy}, errors.Join(lost(loss{}), tripped),
		lost(loss{noHost: callerr.NoEffect(io.EOF)}), lost(loss{noEffect: true, inTx: true}),
	} {
		assert.False(t, SafeToRetry(err), i)
	}
}
