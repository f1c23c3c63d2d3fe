package withserver

import (
	"context"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/ownwrites/bookmark"
	"github.com/standfast-db/standfast/internal/ownwrites/position"
	"github.com/standfast-db/standfast/pool"
)

// A write replaces the mark of its own pool, and passes the others on. So a sample that is
// matched to its pool comes back with the same pools, and no more.
func (s server) testSampleBookmarksFindTheirPool(t *testing.T) {
	poolOf := map[string]string{"postgres": "main", "no_position": "main", "two_pools": "main"}
	if !s.isPostgres() {
		poolOf = map[string]string{"mariadb": "main", "mysql": "main", "two_pools": "Billing"}
	}
	for name, poolName := range poolOf {
		t.Run("format1_"+name, func(t *testing.T) {
			file, err := os.ReadFile("../../../internal/ownwrites/bookmark/testdata/format1_" + name + ".txt")
			require.NoError(t, err)
			text := strings.TrimSpace(string(file))
			sample, err := bookmark.Parse(text)
			require.NoError(t, err)
			ctx, err := pool.ReadAfter(harness.Context(t), text)
			require.NoError(t, err)

			s.clear(t)
			marks := s.marksAfterAWrite(ctx, t, poolName)
			assert.ElementsMatch(t, poolsOf(sample), poolsOf(marks))
			assert.NotSubset(t, sample, marks, "the write has left no mark")
		})
	}
}

// The release compares a bookmark with its own view of the server, so both must hash the same
// names and count in the same units. The samples in package bookmark hold the hash itself.
func (s server) testBookmarkNamesTheServerAsTheReleaseDoes(t *testing.T) {
	value := func(expression string) string { return s.column(t, "select "+expression)[0] }
	written := func() uint64 {
		text := value(s.Pick("pg_current_wal_insert_lsn() - '0/0'", harness.Flavour("@@gtid_current_pos", "@@gtid_executed")))
		n, err := strconv.ParseUint(text[strings.LastIndexAny(text, ":-")+1:], 10, 64)
		require.NoError(t, err)
		return n
	}
	var history, stream uint64
	if s.isPostgres() {
		history = position.Hash(value("system_identifier from pg_control_system()"), value("timeline_id from pg_control_checkpoint()"))
	} else {
		history = position.Hash(value("concat(@@server_id, '@', @@hostname, ':', @@port)"))
		stream = position.Hash(value(harness.Flavour("@@server_id", "@@server_uuid")), value(harness.Flavour("@@gtid_domain_id", "''")))
	}

	s.clear(t)
	before := written()
	marks := s.marksAfterAWrite(pool.ReadYourWrites(harness.Context(t)), t, "main")
	require.Len(t, marks, 1)
	at := marks[0].Position
	assert.Equal(t, history, at.History)
	require.Len(t, at.Streams, 1)
	assert.Equal(t, uint32(stream), at.Streams[0].ID)
	assert.Greater(t, at.Streams[0].Last, before)
	assert.LessOrEqual(t, at.Streams[0].Last, written())
}

func (s server) marksAfterAWrite(ctx context.Context, t *testing.T, poolName string) []bookmark.Mark {
	svc := s.Open(t, alias.Config{
		Pools:   map[string]alias.Pool{poolName: {URL: s.URL()}},
		Aliases: map[string]alias.Alias{"Orders": {Pool: poolName}},
	})
	require.NoError(t, svc.View("Orders").Exec(ctx, addItem, 1))
	text, err := pool.Bookmark(ctx)
	require.NoError(t, err)
	marks, err := bookmark.Parse(text)
	require.NoError(t, err)
	return marks
}

func poolsOf(marks []bookmark.Mark) (pools []uint32) {
	for _, m := range marks {
		pools = append(pools, m.Pool)
	}
	return pools
}
