//go:build clusters

package clusters

import (
	"context"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// loopback is the one address that every system can name without asking DNS.
const loopback = "127.0.0.1"

// site is a sandbox with its ports. It fails the test if it sees one of them
// open on any address but loopback.
type site struct {
	*testdb.Sandbox
	t *testing.T

	mu     sync.Mutex
	ports  map[int]string // what each is for
	claims []*testdb.Port
}

func newSite(t *testing.T) *site {
	box, err := testdb.NewSandbox()
	require.NoError(t, err)
	s := &site{Sandbox: box, t: t, ports: map[int]string{}}
	var watcher sync.WaitGroup
	watcher.Go(s.watchListeners)
	t.Cleanup(func() {
		watcher.Wait()
		assert.NoError(t, box.Close())
		for _, port := range s.claims {
			port.Release()
		}
	})
	return s
}

func (s *site) claim(purpose string) dsn.Addr {
	port, err := testdb.ClaimPort()
	require.NoError(s.t, err)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ports[port.Number], s.claims = purpose, append(s.claims, port)
	return dsn.Addr{Host: loopback, Port: port.Number}
}

// watchListeners looks again and again, because the ports of a state transfer
// are open only while it lasts.
func (s *site) watchListeners() {
	const listening, local = "0A", "0100007F" // as the kernel writes them
	seen := map[string]bool{}
	for s.t.Context().Err() == nil {
		v4, _ := os.ReadFile("/proc/net/tcp")
		v6, _ := os.ReadFile("/proc/net/tcp6")
		for line := range strings.Lines(string(v4) + string(v6)) {
			fields := strings.Fields(line)
			if len(fields) < 4 || fields[3] != listening {
				continue
			}
			host, hexPort, _ := strings.Cut(fields[1], ":")
			port, _ := strconv.ParseInt(hexPort, 16, 32)
			s.mu.Lock()
			purpose, ours := s.ports[int(port)]
			s.mu.Unlock()
			if ours {
				seen[purpose] = true
				if !assert.Equal(s.t, local, host, "the %s port is open beyond loopback", purpose) {
					_ = s.Close()
					return
				}
			}
		}
		time.Sleep(200 * time.Millisecond)
	}
	assert.NotEmpty(s.t, seen, "no port was seen open, so none was checked")
	s.t.Log("ports seen, all on loopback:", strings.Join(slices.Sorted(maps.Keys(seen)), ", "))
}

func (s *site) program(name, debianPackage string) string {
	path, err := testdb.FindProgram(name, debianPackage)
	require.NoError(s.t, err)
	return path
}

func (s *site) file(name, format string, args ...any) string {
	path, err := s.WriteFile(name, fmt.Appendf(nil, format, args...))
	require.NoError(s.t, err)
	return path
}

// await waits until ready returns nil, and fails with the daemon's log. It asks
// seldom and with a short deadline, since ready may meet a frozen server.
func await(t *testing.T, d *testdb.Daemon, ready func(context.Context) error) {
	t.Helper()
	require.NoError(t, d.Await(harness.Within(t, 2*harness.Patience), func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
		defer cancel()
		err := ready(ctx)
		if err != nil {
			time.Sleep(100 * time.Millisecond)
		}
		return err
	}))
}

// url is the login of the unprivileged user.
func url(engine dsn.Engine, addrs ...dsn.Addr) string {
	return (&testdb.Cluster{Engine: engine}).URLFor(addrs...)
}
