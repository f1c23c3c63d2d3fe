package side_test

import (
	"context"
	"io"
	"net"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/side"
)

var allJobs = []side.Job{side.Probe, side.Check, side.Sample, side.Kill, side.Task}

func anyIdle(*side.Conn) bool { return true }

func get(t *testing.T, conns *side.Conns, job side.Job, h *host, suits func(*side.Conn) bool) *side.Conn {
	t.Helper()
	c, err := conns.Get(t.Context(), job, h.options(), suits)
	require.NoError(t, err)
	return c
}

func TestJobsHavePlacesOfTheirOwnThatAddUpToMax(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conns, h := newConns(), &host{}
		for _, job := range allJobs {
			before := conns.Count()
			for {
				ctx, cancel := context.WithTimeout(t.Context(), time.Second)
				c, err := conns.Get(ctx, job, h.options(), nil)
				if cancel(); err != nil {
					require.ErrorIs(t, err, context.DeadlineExceeded)
					break
				}
				defer c.Close()
			}
			assert.Greater(t, conns.Count(), before, "the jobs before %d have left it no place", job)
		}
		assert.Equal(t, side.Max, conns.Count())
		assert.Equal(t, side.Max, h.open)
	})
}

// Each login reaches another server, as behind a balancer, so that none replaces an idle one.
func TestThousandCallersNeverPassTheBound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conns, h := newConns(), &host{}
		var logins int
		h.thereafter = func(socket net.Conn) error {
			h.change(func() { logins++; h.boot = strconv.Itoa(logins) })
			return take(time.Millisecond)(socket)
		}
		var callers sync.WaitGroup
		for i := range 1000 {
			callers.Go(func() {
				if c, err := conns.Get(t.Context(), allJobs[i%len(allJobs)], h.options(), nil); assert.NoError(t, err) {
					c.Release()
				}
			})
		}
		callers.Wait()
		assert.Equal(t, side.Max, h.most)
		assert.Equal(t, h.open, conns.Count())
		conns.Close()
		assert.Zero(t, h.open+conns.Count())
	})
}

func TestFloodOfOneJobEvictsOnlyItsOwnConnections(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conns, h := newConns(), &host{boot: "checked"}
		defer conns.Close()
		get(t, conns, side.Check, h, nil).Release()
		for i := range 2 * side.Max {
			h.boot = strconv.Itoa(i)
			get(t, conns, side.Kill, h, nil).Release()
		}
		c := get(t, conns, side.Check, h, anyIdle)
		defer c.Close()
		assert.Equal(t, "checked", c.Report.BootID)
	})
}

func TestIdleConnectionServesItsOwnJobUntilItIsTrimmed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conns, h := newConns(), &host{boot: "a"}
		get(t, conns, side.Kill, h, anyIdle).Release()
		get(t, conns, side.Kill, h, anyIdle).Release()
		assert.Equal(t, 1, h.dials)
		get(t, conns, side.Kill, h, nil).Release()
		assert.Equal(t, 1, h.open, "a job keeps one to each server")
		get(t, conns, side.Sample, h, anyIdle).Release()
		for _, left := range []int{2, 1, 1, 1, 1, 1, 0} {
			conns.Trim(time.Hour)
			assert.Equal(t, left, h.open)
			time.Sleep(10 * time.Second)
		}
	})
}

func TestBrokenFailedAndLateConnectionsAreNotKept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		conns, h := newConns(), &host{logins: []step{fail(io.EOF)}}
		_, err := conns.Get(t.Context(), side.Kill, h.options(), nil)
		require.Error(t, err)
		broken := get(t, conns, side.Kill, h, nil)
		broken.Transport.Abort(io.EOF)
		broken.Release()
		assert.Zero(t, h.open+conns.Count())

		late := get(t, conns, side.Kill, h, nil)
		conns.Close()
		late.Release()
		assert.Zero(t, h.open+conns.Count())
	})
}

func TestSilenceOfAPoolerCountsOnlyAfterItsTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h, conns := &host{boot: "a"}, newConns()
		conns.Endpoint().PoolerTimeout = 5 * timeout
		for _, wait := range []time.Duration{timeout, 5 * timeout} {
			c, err := conns.Get(t.Context(), side.Task, h.options(), nil)
			require.NoError(t, err)
			h.queries = []step{hang}
			require.ErrorIs(t, c.Within(t.Context(), wait, c.Ping), engine.ErrSilent)
			assert.Equal(t, wait > timeout, conns.Endpoint().FellSilent("a"))
			c.Close()
		}
	})
}
