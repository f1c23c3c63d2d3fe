package testdb

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestFailoverAndFailback(t *testing.T) {
	onBothEngines(t, Options{Nodes: 2}, func(t *testing.T, f fixture) {
		a, b := f.Nodes[0], f.Nodes[1]
		require.NoError(t, f.insert(a, 1))
		require.NoError(t, f.WaitReplicated(f.ctx))
		requireReadOnly(t, f.insert(b, 9))

		a.Kill()
		require.NoError(t, b.Promote(f.ctx))
		require.NoError(t, f.insert(b, 2))

		require.NoError(t, a.Start(f.ctx))
		require.NoError(t, f.insert(a, 3), "the old primary returns unfenced")
		require.NoError(t, a.Follow(f.ctx, b))
		require.Equal(t, []int64{1, 2}, f.numbers(a))
		requireReadOnly(t, f.insert(a, 9))

		require.NoError(t, b.Freeze())
		require.NoError(t, a.Promote(f.ctx))
		require.NoError(t, f.insert(a, 4))
		require.NoError(t, b.Follow(f.ctx, a))
		require.NoError(t, f.insert(a, 5))
		require.NoError(t, f.WaitReplicated(f.ctx))
		require.Equal(t, []int64{1, 2, 4, 5}, f.numbers(b))
	})
}

func TestRolesOutlastRestarts(t *testing.T) {
	onBothEngines(t, Options{Nodes: 2}, func(t *testing.T, f fixture) {
		a, b := f.Nodes[0], f.Nodes[1]
		b.Kill()
		require.NoError(t, f.insert(a, 1))
		require.NoError(t, b.Start(f.ctx))
		requireReadOnly(t, f.insert(b, 9))

		require.NoError(t, a.Stop(f.ctx))
		require.NoError(t, a.Start(f.ctx))
		require.NoError(t, f.insert(a, 2))
		require.NoError(t, f.WaitReplicated(f.ctx))
		require.Equal(t, []int64{1, 2}, f.numbers(b))

		require.NoError(t, b.Promote(f.ctx))
		b.Kill()
		require.NoError(t, b.Start(f.ctx))
		require.NoError(t, f.insert(b, 3))
	})
}

func TestPauses(t *testing.T) {
	onBothEngines(t, Options{Nodes: 2}, func(t *testing.T, f fixture) {
		a, b := f.Nodes[0], f.Nodes[1]
		received := func() {
			goal, err := a.Received(f.ctx)
			require.NoError(t, err)
			require.Eventually(t, func() bool { at, _ := b.Received(f.ctx); return at >= goal }, patience, tick)
		}
		require.NoError(t, b.PauseReplication(f.ctx))
		require.NoError(t, f.insert(a, 1))
		require.Empty(t, f.numbers(b))
		require.NoError(t, b.ResumeReplication(f.ctx))
		require.NoError(t, f.WaitReplicated(f.ctx))

		require.NoError(t, b.PauseApply(f.ctx))
		require.NoError(t, f.insert(a, 2))
		received()
		require.Equal(t, []int64{1}, f.numbers(b))
		require.NoError(t, b.ResumeApply(f.ctx))
		require.NoError(t, f.WaitReplicated(f.ctx))
		require.Equal(t, []int64{1, 2}, f.numbers(b))

		require.NoError(t, b.PauseApply(f.ctx))
		require.NoError(t, f.insert(a, 3))
		received()
		require.NoError(t, b.PauseReplication(f.ctx))
		require.NoError(t, f.insert(a, 4))
		require.NoError(t, b.Promote(f.ctx))
		require.Equal(t, []int64{1, 2, 3}, f.numbers(b), "promotion applies what was received, and no more")
	})
}

func TestFollowRebuildsOnlyADivergedStandby(t *testing.T) {
	onBothEngines(t, Options{Nodes: 4}, func(t *testing.T, f fixture) {
		old, next, behind, ahead := f.Nodes[0], f.Nodes[1], f.Nodes[2], f.Nodes[3]
		require.NoError(t, behind.PauseReplication(f.ctx))
		require.NoError(t, f.insert(old, 1))
		require.NoError(t, f.WaitReplicated(f.ctx))
		require.NoError(t, next.PauseReplication(f.ctx))
		require.NoError(t, f.insert(old, 2))
		require.NoError(t, f.WaitReplicated(f.ctx))
		old.Kill()
		require.NoError(t, next.Promote(f.ctx))
		require.NoError(t, f.insert(next, 3))

		session := f.session(behind)
		require.NoError(t, behind.Follow(f.ctx, next))
		require.NoError(t, session.PingContext(f.ctx))
		require.Equal(t, []int64{1, 3}, f.numbers(behind))

		require.Equal(t, []int64{1, 2}, f.numbers(ahead))
		require.NoError(t, ahead.Follow(f.ctx, next))
		require.Equal(t, []int64{1, 3}, f.numbers(ahead))
	})
}

func TestSyncCommitWaitsForAStandby(t *testing.T) {
	onBothEngines(t, Options{Nodes: 2, Sync: true}, func(t *testing.T, f fixture) {
		a, b := f.Nodes[0], f.Nodes[1]
		waitsFor := func(primary *Node, cure func(context.Context) error, numbers ...int) {
			done := make(chan error, len(numbers))
			for _, number := range numbers {
				go func() { done <- f.insert(primary, number) }()
				require.Never(t, func() bool { return len(done) > 0 }, moment, tick)
			}
			require.NoError(t, cure(f.ctx))
			for range numbers {
				require.NoError(t, <-done)
			}
		}
		require.NoError(t, b.PauseReplication(f.ctx))
		waitsFor(a, b.ResumeReplication, 1)

		a.Kill()
		require.NoError(t, b.Promote(f.ctx))
		waitsFor(b, func(ctx context.Context) error { return a.Follow(ctx, b) }, 2, 3, 4)
		require.NoError(t, f.WaitReplicated(f.ctx))
		require.Equal(t, []int64{1, 2, 3, 4}, f.numbers(a))
	})
}

func TestSyncFailoversUnderLoadLoseNothing(t *testing.T) {
	onBothEngines(t, Options{Nodes: 3, Sync: true}, func(t *testing.T, f fixture) {
		var (
			primary atomic.Pointer[Node]
			next    atomic.Int64
			writers sync.WaitGroup
			mu      sync.Mutex
			acked   []int64
		)
		count := func() int { mu.Lock(); defer mu.Unlock(); return len(acked) }
		primary.Store(f.Nodes[0])
		ctx, stop := context.WithCancel(f.ctx)
		defer writers.Wait()
		defer stop()
		for range 3 {
			writers.Go(func() {
				for ctx.Err() == nil {
					n := primary.Load()
					db := f.open(n.DriverDSN())
					db.SetMaxIdleConns(1)
					for ctx.Err() == nil && primary.Load() == n {
						// A cancelled PostgreSQL commit is acknowledged unreplicated, so none is.
						number := next.Add(1)
						if _, err := db.ExecContext(f.ctx, insertion(int(number))); err == nil {
							mu.Lock()
							acked = append(acked, number)
							mu.Unlock()
						}
					}
				}
			})
		}
		progress := func() {
			goal := count() + 50
			require.Eventually(t, func() bool { return count() >= goal }, patience, tick)
		}
		for range 3 {
			progress()
			old := primary.Load()
			old.Kill()
			var best *Node
			var furthest uint64
			for _, n := range f.Nodes {
				if n == old {
					continue
				}
				require.NoError(t, n.PauseReplication(f.ctx))
				at, err := n.Received(f.ctx)
				require.NoError(t, err)
				if at >= furthest {
					best, furthest = n, at
				}
			}
			require.NoError(t, best.Promote(f.ctx))
			primary.Store(best)
			for _, n := range f.Nodes {
				if n != best {
					require.NoError(t, n.Follow(f.ctx, best))
				}
			}
		}
		progress()
		stop()
		writers.Wait()
		require.NoError(t, f.WaitReplicated(f.ctx))
		all := f.numbers(primary.Load())
		stored := map[int64]bool{}
		for _, number := range all {
			stored[number] = true
		}
		for _, number := range acked {
			require.True(t, stored[number], "%d was acknowledged and lost", number)
		}
		for _, n := range f.Nodes {
			require.Equal(t, all, f.numbers(n), n)
		}
	})
}
