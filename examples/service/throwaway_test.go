//go:build unix

package main

import (
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/testing/testdb"
)

func TestThrowawayStartsAnswersAndCleansUp(t *testing.T) {
	testdb.SkipIfShort(t)
	dir := t.TempDir()
	binary := filepath.Join(dir, "throwaway")
	for _, build := range [][]string{{"build", "-o", binary, "./throwaway"}, {"build", "-o", os.DevNull, "."}} { // the second fills the cache
		out, err := exec.CommandContext(t.Context(), "go", build...).CombinedOutput()
		require.NoError(t, err, "%s", out)
	}
	// Under root the servers run as another user, who cannot enter t.TempDir.
	tmp, err := os.MkdirTemp("", "try")
	require.NoError(t, err)
	defer os.RemoveAll(tmp)
	require.NoError(t, os.Chmod(tmp, 0o755))

	p := &process{Cmd: exec.Command(binary, "-listen", "127.0.0.1:0", "-admin", "127.0.0.1:0"), t: t}
	p.Env, p.SysProcAttr = append(os.Environ(), "TMPDIR="+tmp), &syscall.SysProcAttr{Setpgid: true}
	p.start(dir, syscall.SIGTERM)
	service, err := strconv.Atoi(p.awaitLog(`kill -HUP (\d+)\n`)[1])
	require.NoError(t, err)
	require.Equal(t, http.StatusOK, p.order("17", "tea"))
	assert.Contains(t, p.get(p.admin+"/status/"), "Every alias is ready")

	require.NoError(t, syscall.Kill(-p.Process.Pid, syscall.SIGINT)) // as Ctrl-C does
	require.NoError(t, p.Wait())
	assert.Regexp(t, `(?s)INFO stopped.*their files are removed`, p.log())
	assert.ErrorIs(t, syscall.Kill(service, 0), syscall.ESRCH)
	left, err := os.ReadDir(tmp)
	require.NoError(t, err)
	assert.Empty(t, left)
}
