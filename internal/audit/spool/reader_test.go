package spool

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/standfast-db/standfast/internal/testing/seed"
)

// The fixture was not written by this package, and must never change.
const fixture = "testdata/FailedAudit_20260301_120000_123456_VERSION1.log"

func record(n int) Record {
	return Record{Entry{
		ID: fmt.Sprintf("019ca945-0000-7000-8000-%012d", n), Time: time.Date(2026, 3, 1, 12, 0, 0, 123456000, time.UTC),
		Logger: "Security", Actor: "u17", Action: "login", Resource: "portal", Outcome: "ok", Details: []byte(`{"mfa":true}`),
	}, "the alias is in fail-fast mode"}
}

func encoded(t require.TestingT, records ...Record) []byte {
	data, err := encode(records)
	require.NoError(t, err)
	return data
}

func lines(t require.TestingT, data []byte) (all []Line) {
	for reader := NewReader(bytes.NewReader(data), 0); ; {
		line, err := reader.Next()
		if errors.Is(err, io.EOF) {
			return all
		}
		require.NoError(t, err)
		all = append(all, line)
	}
}

func signed(body string) []byte {
	return fmt.Appendf([]byte(body), trailerFormat+"\n", crc32.ChecksumIEEE([]byte(body)))
}

func TestVersion1(t *testing.T) {
	data, err := os.ReadFile(fixture)
	require.NoError(t, err)
	second := record(2)
	second.Time = time.Date(2026, 3, 1, 12, 0, 1, 0, time.UTC)
	second.Actor, second.Details = "\"o'neil\"\n😀 <b>\\ \uFFFD00", []byte(`{"n":18446744073709551617}`)
	require.Equal(t, string(data), string(encoded(t, record(1), second)))

	edited := append([]byte("\uFEFF"), bytes.ReplaceAll(data, []byte("\n"), []byte("\r\n\r\n"))...)
	for _, data := range [][]byte{data, edited, bytes.TrimSpace(data)} {
		got := lines(t, data)
		require.Len(t, got, 2)
		require.Equal(t, []Record{record(1), second}, []Record{got[0].Record, got[1].Record})
	}
}

func TestEveryCutOfTheLastLineIsTorn(t *testing.T) {
	first, last := encoded(t, record(1)), encoded(t, record(2))
	for cut := 1; cut < len(last)-1; cut++ {
		for _, zeros := range []int{0, 100} {
			got := lines(t, slices.Concat(first, last[:cut], make([]byte, zeros)))
			require.Len(t, got, 2)
			require.Equal(t, record(1), got[0].Record)
			require.ErrorIs(t, got[1].Fault, ErrTorn, "cut at %d", cut)
		}
	}
}

func TestAChangedByteIsDamageAndSparesOtherLines(t *testing.T) {
	seed.Fix(t)
	rapid.Check(t, func(t *rapid.T) {
		middle := encoded(t, record(2))
		middle[rapid.IntRange(0, len(middle)-2).Draw(t, "place")] ^= rapid.ByteMin(1).Draw(t, "flip")
		got := lines(t, slices.Concat(encoded(t, record(1)), middle, encoded(t, record(3))))
		require.GreaterOrEqual(t, len(got), 3)
		require.Equal(t, record(1), got[0].Record)
		require.Equal(t, record(3), got[len(got)-1].Record)
		for _, line := range got[1 : len(got)-1] {
			require.Error(t, line.Fault)
			require.NotErrorIs(t, line.Fault, ErrTorn)
			require.NotErrorIs(t, line.Fault, ErrNewer)
		}
	})
}

func TestFaults(t *testing.T) {
	whole := encoded(t, record(1))
	for want, data := range map[string][]byte{
		"newer format":      signed(`{"v":2,"id":7`),
		"no format version": signed(`{"id":"x"`),
		"not a UUID":        signed(`{"v":1,"id":"x"`),
		"not a JSON object": signed(`{"v":1,"id":"` + record(1).ID + `","details":1`),
		"longer than":       []byte(strings.Repeat("x", 2*maxLine) + "\n"),
	} {
		got := lines(t, slices.Concat(data, whole))
		require.Len(t, got, 2)
		require.ErrorContains(t, got[0].Fault, want)
		require.Equal(t, record(1), got[1].Record)
	}
	whole[len(whole)-1] = 'x'
	require.ErrorContains(t, lines(t, whole)[0].Fault, "checksum", "a whole last line with damage is not torn")
}

func TestTheLargestEntryFitsALine(t *testing.T) {
	large := record(1)
	large.Actor, large.Reason = strings.Repeat("\x01", 1<<20), strings.Repeat("\x01", 4<<20)
	require.Equal(t, large.Entry, lines(t, encoded(t, large))[0].Entry)
}

func FuzzReader(f *testing.F) {
	data, err := os.ReadFile(fixture)
	require.NoError(f, err)
	f.Add(data)
	f.Add(data[:len(data)-30])
	f.Add(data[:bytes.IndexByte(data, '\n')-trailerSize])
	f.Fuzz(func(t *testing.T, data []byte) {
		// Signing takes the input past the checksum, to the parser.
		data = slices.Concat(data, []byte("\n"), signed(string(data)), encoded(t, record(9)), data)
		var end int64
		var found bool
		for _, line := range lines(t, data) {
			require.Empty(t, bytes.TrimSpace(bytes.ReplaceAll(data[end:line.Start], []byte("\uFEFF"), nil)), "bytes were skipped")
			end = line.End
			if line.Fault == nil {
				found = found || line.ID == record(9).ID
				again := lines(t, encoded(t, line.Record))[0]
				require.NoError(t, again.Fault)
				require.Equal(t, []string{line.ID, line.Actor}, []string{again.ID, again.Actor})
			}
		}
		require.True(t, found, "a good line was lost among bad ones")
	})
}
