package differential

import (
	"bytes"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// childPort is set in a copy of the test binary that plays the client. It holds the
// port on 127.0.0.1 to connect to.
const childPort = "STANDFAST_TEST_CHILD_PORT"

// A serverless platform stops a process as soon as it has started, and lets it go on
// when the first request comes.
func TestProcessIsStoppedInItsFirstConnect(t *testing.T) {
	compare(t, func(t *testing.T, r *run) {
		if port, err := strconv.Atoi(os.Getenv(childPort)); err == nil {
			c := r.open(dsn.Addr{Host: "127.0.0.1", Port: port})
			require.NoError(t, c.through("Fast").read(r.ctx()))
			c.keepsServing(time.Second)
			return
		}

		// The connect is held up, so that the signal is sure to land in it.
		p := harness.Proxy(t, r.trio().Nodes[0])
		held := make(chan struct{})
		release := sync.OnceFunc(func() { close(held) })
		defer release()
		p.Intercept(func(testdb.Chunk) testdb.Verdict { <-held; return testdb.Pass })

		self, err := os.Executable()
		require.NoError(t, err)
		child := exec.CommandContext(r.ctx(), self, "-test.v", "-test.run=^"+strings.ReplaceAll(t.Name(), "/", "$/^")+"$")
		child.Env = append(os.Environ(), childPort+"="+strconv.Itoa(p.Addr.Port))
		var output bytes.Buffer
		child.Stdout, child.Stderr = &output, &output
		require.NoError(t, child.Start())

		harness.Eventually(t, "the child connects", func() bool { return p.Accepted() > 0 })
		require.NoError(t, child.Process.Signal(syscall.SIGSTOP))
		time.Sleep(overTimeout)
		release()
		require.NoError(t, child.Process.Signal(syscall.SIGCONT))

		err = child.Wait()
		require.NoError(t, err, output.String())
		assert.Contains(t, output.String(), "--- PASS: "+t.Name())
	})
}
