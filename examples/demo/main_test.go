package main

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestDemo(t *testing.T) {
	var out bytes.Buffer
	err := run(t.Context(), &screen{out: &out})
	text := out.String()
	require.NoError(t, err, text)

	assert.Regexp(t, `(?s)FREEZE.*PROMOTE.*writer-changed db2.*KILL.*tripped ISCoreAudit.*TRIPPED.*START.*cleared ISCoreAudit`, text)
	assert.Regexp(t, `seen in the file meanwhile +[1-9]\d* +[1-9]\d* +0 +0\n`, text)
	assert.Regexp(t, `All [1-9]\d* acknowledged audit entries are in the table exactly once\.\n$`, text)
	assert.NotContains(t, text, "\x1b")
	for line := range strings.SplitSeq(text, "\n") {
		assert.LessOrEqual(t, len(line), columns, line)
	}
}

type writerFunc func([]byte)

func (f writerFunc) Write(p []byte) (int, error) { f(p); return len(p), nil }

func TestInterruptWithAFrozenServerLeavesNothing(t *testing.T) {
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
	acked := []string{"a", "b"}
	whole := find(acked, map[string]int{"a": 1, "b": 1, "unacknowledged": 1})
	missing := find(acked, map[string]int{"a": 1})
	doubled := find(acked, map[string]int{"a": 1, "b": 2})

	assert.NoError(t, tally{entries: whole, orders: missing}.verdict())
	for want, bad := range map[string]tally{
		"1 acknowledged audit entries are missing": {entries: missing},
		"1 are doubled":             {entries: doubled},
		"no audit entry":            {},
		"3 audit entries are still": {entries: whole, leftInFiles: 3},
		"1 orders are doubled":      {entries: whole, orders: doubled},
	} {
		assert.ErrorContains(t, bad.verdict(), want)
		var out bytes.Buffer
		bad.print(&screen{out: &out})
		assert.NotContains(t, out.String(), "exactly once")
	}
}
