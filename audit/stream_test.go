package audit

import (
	"context"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/audit/spool"
)

// sink is a store that keeps nothing, and takes its time for each entry.
type sink struct {
	*fakeDB
	perEntry time.Duration
}

func (s sink) insert(ctx context.Context, entries []*spool.Entry) (map[int]error, error) {
	select {
	case <-time.After(time.Duration(len(entries)) * s.perEntry):
		return nil, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// openWithBacklog returns a trail whose folder holds that many thousand entries.
func openWithBacklog(t *testing.T, to sink, replay bool, thousands int, action string) *Trail {
	cfg := alias.Audit{Alias: "Main", FailedDir: t.TempDir(), Replay: &replay}
	folder, err := spool.Open(cfg.FailedDir, spool.Limits{File: 1 << 30})
	require.NoError(t, err)
	e, err := Entry{Action: action}.stored("Security")
	require.NoError(t, err)
	for range thousands {
		require.NoError(t, folder.Append(slices.Repeat([]spool.Record{{Entry: *e}}, 1000)...))
	}
	folder.Seal()
	trail, err := open(cfg, func(_, _ string) (store, error) { return to, nil })
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, trail.Close(context.Background())) })
	return trail
}

func TestReplayStreams(t *testing.T) {
	trail := openWithBacklog(t, sink{fakeDB: newFakeDB()}, false, 8, strings.Repeat("x", 1000))
	heap := func() int64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&m)
		return int64(m.HeapAlloc)
	}
	before := heap()
	require.NoError(t, trail.Replay(t.Context(), func(Stats) {
		require.Less(t, heap()-before, int64(3<<20), "the file has over 8 MB")
	}))
	require.Equal(t, Stats{Replayed: 8000}, trail.Stats())
}

func TestReplayGetsThroughToASlowDatabase(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		trail := openWithBacklog(t, sink{newFakeDB(), 300 * time.Millisecond}, true, 1, "a")
		elapse(time.Hour)
		require.Equal(t, Stats{Replayed: 1000}, trail.Stats())
	})
}
