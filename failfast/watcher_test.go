package failfast_test

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/internal/wiring"
)

const wrongRoleWait = 3 * time.Second

var (
	errDown     = errors.New("db1:5432: connection refused")
	errReadOnly = errors.New("db1:5432: is read-only")
)

type rig struct {
	*failfast.Watcher
	gate    wiring.Gate
	changes []error
}

func watch(t *testing.T, test func(*testing.T, *rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{}
		r.Watcher = failfast.NewWatcher(wiring.FailFast{WrongRoleWait: wrongRoleWait, Changed: func(cause error) { r.changes = append(r.changes, cause) }})
		r.gate = r.Gate("Orders")
		defer r.Close()
		test(t, r)
	})
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func TestOutageTripsEveryGateAtOnce(t *testing.T) {
	watch(t, func(t *testing.T, r *rig) {
		require.NoError(t, r.gate.Err())
		r.Observe(wiring.Outage, errDown)
		err := r.gate.Err()
		assert.ErrorIs(t, err, failfast.ErrTripped)
		assert.ErrorIs(t, err, errDown)
		assert.EqualError(t, err, `standfast: alias "Orders" is in fail-fast mode since 2000-01-01T00:00:00Z: db1:5432: connection refused (SQLSTATE 08004)`)
		tripped, ok := errors.AsType[*failfast.TrippedError](r.Gate("Audit").Err())
		require.True(t, ok)
		assert.Equal(t, failfast.TrippedError{Alias: "Audit", Since: time.Now(), Cause: errDown}, *tripped)
		assert.Equal(t, "08004", tripped.SQLState())
		assert.True(t, tripped.SafeToRetry())
		assert.Equal(t, []error{errDown}, r.changes)
	})
}

func TestRefusalsAndUnheardHostsNeverTrip(t *testing.T) {
	watch(t, func(t *testing.T, r *rig) {
		for _, health := range []wiring.Availability{wiring.Undecided, wiring.Refused, wiring.Available} {
			r.Observe(health, errDown)
			pass(time.Hour)
			assert.NoError(t, r.gate.Err())
		}
		assert.Empty(t, r.changes)
	})
}

func TestWrongRolesTripOnlyAfterPatience(t *testing.T) {
	watch(t, func(t *testing.T, r *rig) {
		r.Observe(wiring.WrongRole, errDown)
		pass(time.Second)
		r.Observe(wiring.Undecided, errDown)
		pass(time.Second)
		r.Observe(wiring.WrongRole, errReadOnly)
		pass(time.Second - 1)
		assert.NoError(t, r.gate.Err())
		pass(1)
		assert.ErrorIs(t, r.gate.Err(), errReadOnly)
		assert.Equal(t, []error{errReadOnly}, r.changes)
	})
}

func TestEachSwitchoverGetsItsOwnPatience(t *testing.T) {
	watch(t, func(t *testing.T, r *rig) {
		for range 3 {
			r.Observe(wiring.WrongRole, errReadOnly)
			pass(wrongRoleWait - 1)
			r.Observe(wiring.Available, nil)
		}
		pass(time.Hour)
		assert.Empty(t, r.changes)
	})
}

func TestOnlyAnAnswerInTheRightRoleClears(t *testing.T) {
	watch(t, func(t *testing.T, r *rig) {
		since := time.Now()
		r.Observe(wiring.Outage, errDown)
		for _, health := range []wiring.Availability{wiring.Undecided, wiring.WrongRole, wiring.Refused, wiring.Outage} {
			cause := errors.New("the latest cause")
			r.Observe(health, cause)
			pass(time.Hour)
			assert.Equal(t, &failfast.TrippedError{Alias: "Orders", Since: since, Cause: cause}, r.gate.Err())
			assert.ErrorIs(t, r.gate.Err(), cause)
		}
		r.Observe(wiring.Available, nil)
		assert.NoError(t, r.gate.Err())
		r.Observe(wiring.Outage, errDown)
		assert.Equal(t, &failfast.TrippedError{Alias: "Orders", Since: time.Now(), Cause: errDown}, r.gate.Err())
		assert.Equal(t, []error{errDown, nil, errDown}, r.changes)
	})
}

func TestAliasWithoutAGateIsNotAffected(t *testing.T) {
	var gate wiring.Gate
	assert.NoError(t, gate.Err())
}

func TestClosedWatcherLeavesItsGatesAlone(t *testing.T) {
	watch(t, func(t *testing.T, r *rig) {
		r.Observe(wiring.WrongRole, errReadOnly)
		r.Close()
		pass(time.Hour)
		r.Observe(wiring.Outage, errDown)
		assert.NoError(t, r.gate.Err())
	})
}

func TestGateNeitherAllocatesNorLocks(t *testing.T) {
	watch(t, func(t *testing.T, r *rig) {
		for health, want := range map[wiring.Availability]error{wiring.Available: nil, wiring.Outage: failfast.ErrTripped} {
			r.Observe(health, errDown)
			var err error
			r.WithLock(func() { assert.Zero(t, testing.AllocsPerRun(1000, func() { err = r.gate.Err() })) })
			assert.ErrorIs(t, err, want)
		}
	})
}
