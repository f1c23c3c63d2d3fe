package bookmark

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/standfast-db/standfast/internal/ownwrites/position"
	"github.com/standfast-db/standfast/internal/testing/seed"
)

func anyMark() *rapid.Generator[Mark] {
	return rapid.Custom(func(t *rapid.T) Mark {
		m := Mark{Pool: rapid.Uint32Range(0, 12).Draw(t, "pool"), At: time.UnixMilli(rapid.Int64Range(0, maxMillis).Draw(t, "at"))}
		ids := rapid.SliceOfNDistinct(rapid.Uint32Range(0, 9), 0, maxStreams, rapid.ID).Draw(t, "streams")
		if m.Pool != AnyPool {
			m.Position.History = rapid.Uint64Range(1, 2).Draw(t, "history")
			for _, id := range ids {
				m.Position.Streams = append(m.Position.Streams, position.Stream{ID: id, Last: rapid.Uint64().Draw(t, "last")})
			}
		}
		return m
	})
}

// covers reports whether a read that obeys kept also sees what m stands for.
func covers(kept, m Mark) bool {
	samePool := kept.Pool == m.Pool || kept.Pool == AnyPool
	return samePool && !kept.At.Before(m.At) && (!kept.Position.Known() || kept.Position.Compare(m.Position) == position.Reached)
}

func TestBookmarkCoversAllThatWasAdded(t *testing.T) {
	seed.Fix(t)
	rapid.Check(t, func(t *rapid.T) {
		all := rapid.SliceOfN(anyMark(), 1, 20).Draw(t, "marks")
		var marks []Mark
		for _, m := range all {
			marks = add(marks, m)
		}
		text := encode(marks)
		require.Regexp(t, `^[\w-]+$`, text)
		parsed, err := Parse(text)
		require.NoError(t, err)
		require.Equal(t, marks, parsed)
		for _, m := range all {
			require.True(t, slices.ContainsFunc(parsed, func(kept Mark) bool { return covers(kept, m) }), "%v", m)
		}
	})
}

// version1 is a bookmark as the first release of them writes it. Every later one must read it.
const version1 = "AQAAAAeA-JqJqjQBBanFaaGFrGEAAAAAgICAgCAAAAAIgfiaiao0AAAAAAAAAAAAnJQFRQ"

func TestFormatVersion1(t *testing.T) {
	want := []Mark{
		{Pool: 7, At: time.UnixMilli(1_798_000_000_000), Position: position.Position{History: position.Hash("a", "1"), Streams: []position.Stream{{Last: 1 << 33}}}},
		{Pool: 8, At: time.UnixMilli(1_798_000_000_001)},
	}
	marks, err := Parse(version1)
	require.NoError(t, err, encode(want))
	assert.Equal(t, want, marks)
}

func TestDamageIsAnError(t *testing.T) {
	for i := range len(version1) {
		for _, damaged := range []string{version1[:i] + version1[i+1:], version1[:i] + "\n" + version1[i:], version1[:i] + string(version1[i]^1) + version1[i+1:]} {
			_, err := Parse(damaged)
			assert.ErrorIs(t, err, errDamaged, damaged)
		}
	}
	_, err := Parse(strings.Repeat("A", MaxLength+1))
	assert.ErrorContains(t, err, "2049 bytes")
}

func sealed(data []byte) string {
	return encoding.EncodeToString(binary.BigEndian.AppendUint32(slices.Clip(data), crc32.ChecksumIEEE(data)))
}

func TestLaterFormatStandsForAnUnknownWrite(t *testing.T) {
	marks, err := Parse(sealed([]byte{version + 1, 1, 2, 3}))
	require.NoError(t, err)
	require.Len(t, marks, 1)
	assert.Equal(t, Mark{Pool: AnyPool, At: marks[0].At}, marks[0])
}

// FuzzParse also puts a right checksum on its input, to get past that.
func FuzzParse(f *testing.F) {
	data, err := encoding.DecodeString(version1)
	require.NoError(f, err)
	f.Add(data[:len(data)-crc32.Size])
	f.Add([]byte(version1))
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, text := range []string{string(data), sealed(data)} {
			marks, err := Parse(text)
			if err != nil {
				require.Empty(t, marks)
				continue
			}
			_, tracker := Track(t.Context(), marks)
			passedOn, err := tracker.Bookmark(t.Context())
			require.NoError(t, err)
			again, err := Parse(passedOn)
			require.NoError(t, err)
			require.Equal(t, len(marks) == 0, len(again) == 0)
		}
	})
}
