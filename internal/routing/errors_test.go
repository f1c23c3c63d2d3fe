package routing_test

import (
	"context"
	"errors"
	"io"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/roster"
	"github.com/standfast-db/standfast/internal/routing"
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
	none := newRig(failover.Config{}, failover.StrictWriter).show("down").Failure(context.Canceled)
	const noneText = `; pool "main" has no suitable host for strict-writer (context canceled): db0:5432: connection refused`
	reconnected, unknown, failed := failover.ErrReconnected, failover.ErrTxUnknown, failover.ErrFailed
	for name, c := range map[string]struct {
		loss        roster.Loss
		state, text string
		safe        bool
		is          []error
	}{
		"statement": {roster.Loss{}, "08S02", "the statement may have run; a host is available again", false, []error{reconnected}},
		"harmless call": {
			roster.Loss{Harmless: true}, "08S02", "the call had no effect; a host is available again", true, []error{reconnected},
		},
		"transaction": {roster.Loss{InTx: true}, "08007", "start the transaction again", false, []error{unknown}},
		"harmless call in a transaction": {
			roster.Loss{InTx: true, Harmless: true}, "08007", "start the transaction again", false, []error{unknown},
		},
		"commit": {roster.Loss{InTx: true, Commit: true}, "08007", "the transaction may have committed", false, []error{unknown}},
		"statement, no host": {
			roster.Loss{NoHost: none}, "08001", "the statement may have run" + noneText, false, []error{failed, context.Canceled, errDown},
		},
		"harmless call, no host": {
			roster.Loss{Harmless: true, NoHost: none}, "08001", "the call had no effect" + noneText, true, []error{failed, context.Canceled, errDown},
		},
		"transaction, no host": {
			roster.Loss{InTx: true, NoHost: none}, "08001", "start the transaction again" + noneText, false, []error{failed, context.Canceled, errDown},
		},
		"commit, no host": {
			roster.Loss{InTx: true, Commit: true, NoHost: none}, "08007", "the transaction may have committed" + noneText,
			false, []error{unknown, failed, context.Canceled, errDown},
		},
		"statement, other obstacle": {
			roster.Loss{NoHost: errDown}, "08001", "the statement may have run; no suitable host: connection refused", false, []error{failed, errDown},
		},
	} {
		t.Run(name, func(t *testing.T) {
			c.loss.Alias, c.loss.Host, c.loss.Cause = "Orders", addr(0), io.EOF
			err := routing.Lost(c.loss)
			assert.EqualError(t, err, `standfast: alias "Orders" lost its connection to db0:5432: EOF; `+c.text+" (SQLSTATE "+c.state+")")
			assertState(t, err, c.state, c.safe)
			assert.ErrorIs(t, err, io.EOF)
			for _, target := range []error{reconnected, unknown, failed, context.Canceled, errDown} {
				assert.Equal(t, slices.Contains(c.is, target), errors.Is(err, target), "%v", target)
			}
		})
	}
}
