package main

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/testing/testdb"
)

func TestDemo(t *testing.T) {
	testdb.SkipIfShort(t)
	var out bytes.Buffer
	err := run(t.Context(), &screen{out: &out})
	text := out.String()
	require.NoError(t, err, text)

	assert.Regexp(t, `(?s)FREEZE.*PROMOTE.*writer-changed db2.*KILL.*tripped ISCoreAudit.*TRIPPED.*START.*cleared ISCoreAudit`, text)

	ok, failed, toTable, toFile := addUp(t, text)
	assert.Positive(t, ok)
	assert.Zero(t, failed)
	assert.Positive(t, toFile)
	assert.Regexp(t, fmt.Sprintf(`\n  Orders +%d +%[1]d +0 +0 +0\n`, ok), text)
	assert.Regexp(t, fmt.Sprintf(`\n  Their payments +%d +%[1]d +0 +0 +0\n`, ok), text)
	assert.Regexp(t, fmt.Sprintf(`\n  Audit entries +%d +%[1]d +0 +0 +0\n`, toTable+toFile), text)
	assert.Regexp(t, `the pool replayed [1-9]\d* lost transactions`, text)
	assert.Contains(t, text, fmt.Sprintf("%d went to the table and %d to the file, where 0 are left.", toTable, toFile))
	assert.Contains(t, text, fmt.Sprintf("No call failed, and all %d writes are stored exactly once.", 2*ok+toTable+toFile))
	assert.NotContains(t, text, "\x1b")
	for line := range strings.SplitSeq(text, "\n") {
		assert.LessOrEqual(t, len(line), 80, line)
	}
}

// addUp returns the sums of the timeline's columns that count calls.
func addUp(t *testing.T, text string) (ok, failed, toTable, toFile int) {
	row := regexp.MustCompile(`(?m)^ *[\d.]+s \w+ +\| +(\S+) +(\S+) .*\| \w+ +(\S+) +(\S+) `)
	for _, cells := range row.FindAllStringSubmatch(text, -1) {
		for i, sum := range []*int{&ok, &failed, &toTable, &toFile} {
			if cell := cells[i+1]; cell != "." {
				n, err := strconv.Atoi(cell)
				require.NoError(t, err, cells[0])
				*sum += n
			}
		}
	}
	return ok, failed, toTable, toFile
}

type writerFunc func([]byte)

func (f writerFunc) Write(p []byte) (int, error) { f(p); return len(p), nil }

func TestInterruptWithAFrozenServerLeavesNothing(t *testing.T) {
	testdb.SkipIfShort(t)
	// Not t.TempDir: the servers may run as another user, who could not enter it.
	temp, err := os.MkdirTemp("", "demo")
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, os.RemoveAll(temp)) })
	require.NoError(t, os.Chmod(temp, 0o755))
	t.Setenv("TMPDIR", temp)
	contents := func() []string {
		names, _ := filepath.Glob(filepath.Join(temp, "*"))
		return names
	}

	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	err = run(ctx, &screen{out: writerFunc(func(line []byte) {
		if bytes.Contains(line, []byte("PROMOTE")) {
			assert.NotEmpty(t, contents())
			interrupt()
		}
	})})
	assert.ErrorIs(t, err, context.Canceled)
	assert.Empty(t, contents())
}

func TestVerdict(t *testing.T) {
	calls := &meter{acked: []string{"a", "b"}}
	whole := compare(calls, map[string]int{"a": 1, "b": 1})
	lost := compare(calls, map[string]int{"a": 1})
	doubled := compare(calls, map[string]int{"a": 1, "b": 2})
	extra := compare(calls, map[string]int{"a": 1, "b": 1, "c": 1})
	failed := compare(&meter{acked: []string{"a"}, failed: 1}, map[string]int{"a": 1})

	assert.NoError(t, tally{orders: whole, payments: whole, entries: whole}.verdict())
	for want, bad := range map[string]tally{
		"orders: 1 lost, 0 doubled, 0 failed": {orders: lost, payments: whole, entries: whole},
		"orders: 0 lost, 1 doubled, 0 failed": {orders: doubled, payments: whole, entries: whole},
		"orders: 0 lost, 0 doubled, 1 failed": {orders: failed, payments: whole, entries: whole},
		"orders: 2 acknowledged, 3 stored":    {orders: extra, payments: whole, entries: whole},
		"orders: 0 acknowledged":              {payments: whole, entries: whole},
		"payments: 1 lost":                    {orders: whole, payments: lost, entries: whole},
		"audit entries: 1 lost":               {orders: whole, payments: whole, entries: lost},
		"3 audit entries are still":           {orders: whole, payments: whole, entries: whole, leftInFiles: 3},
	} {
		assert.ErrorContains(t, bad.verdict(), want)
		var out bytes.Buffer
		bad.print(&screen{out: &out})
		assert.NotContains(t, out.String(), "exactly once")
	}
}
