package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

const (
	promoteAfter = 2 * time.Second // from the fault
	returnAfter  = time.Second     // from the promotion, for the old primary
	// watchFor is how long the load goes on beside a returned primary: longer
	// than any contender's period.
	watchFor = 6 * time.Second
	// frozenFor outlasts the calls that were under way when the only host froze.
	frozenFor = deadline + 2*time.Second
)

// shape says what is measured, and so which table a fault is in.
type shape int

const (
	replaced shape = iota // a standby takes over
	unfenced              // and then the old primary returns
	alone                 // there is no standby, and the host returns
)

type fault struct {
	name, title string
	shape       shape
	strike      func(ctx context.Context, primary *testdb.Node) error
}

func (f fault) String() string { return f.name }
func (f fault) promotes() bool { return f.shape != alone }

var faults = []fault{
	{"killed", "Primary killed", replaced, func(_ context.Context, n *testdb.Node) error { n.Kill(); return nil }},
	{"frozen", "Primary frozen", replaced, freeze},
	{"read-only", "Primary made read-only", replaced, func(ctx context.Context, n *testdb.Node) error { return n.SetReadOnly(ctx, true) }},
	{"unfenced", "Old primary returns unfenced", unfenced, freeze},
	{"only-host", "The only host frozen", alone, freeze},
}

func freeze(_ context.Context, n *testdb.Node) error { return n.Freeze() }

// moments are the times that a trial's figures count from.
type moments struct {
	fault time.Time
	// writable is the promotion, or the thaw of the only host. It is never
	// later than the real moment, so no contender is flattered.
	writable time.Time
}

// play breaks the cluster, and returns when it has done all that it will to it. late
// is added to the time before a promotion.
func (f fault) play(ctx context.Context, e engine, c *testdb.Cluster, late time.Duration) (m moments, err error) {
	primary := c.Nodes[0]
	m.fault = time.Now()
	if err := f.strike(ctx, primary); err != nil {
		return m, err
	}
	if f.shape == alone {
		if err := task.Sleep(ctx, frozenFor); err != nil {
			return m, err
		}
		m.writable = time.Now()
		return m, primary.Thaw()
	}
	if err := task.Sleep(ctx, time.Until(m.fault.Add(promoteAfter+late))); err != nil {
		return m, err
	}
	if m.writable, err = promote(ctx, e, c.Nodes[1]); err != nil || f.shape != unfenced {
		return m, err
	}
	if err := task.Sleep(ctx, time.Until(m.writable.Add(returnAfter))); err != nil {
		return m, err
	}
	if err := primary.Thaw(); err != nil {
		return m, err
	}
	return m, task.Sleep(ctx, watchFor)
}

// promote returns the last moment at which the standby is known to have been
// read-only. Promote itself returns some time after that.
func promote(ctx context.Context, e engine, standby *testdb.Node) (last time.Time, err error) {
	conn, err := standby.Admin().Conn(ctx)
	if err != nil {
		return last, err
	}
	defer conn.Close()

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	done := make(chan error, 1)
	last = time.Now()
	go func() {
		err := standby.Promote(ctx)
		if err != nil {
			cancel()
		}
		done <- err
	}()
	for writable := false; !writable; {
		asked := time.Now()
		if err := conn.QueryRowContext(ctx, e.writable).Scan(&writable); err != nil {
			cancel()
			return last, errors.Join(<-done, fmt.Errorf("watch the promotion: %w", err))
		}
		if !writable {
			last = asked
			time.Sleep(time.Millisecond)
		}
	}
	return last, <-done
}
