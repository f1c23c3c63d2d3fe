package writer

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// outerNetwork tells a copy of the test binary which namespace it must not touch.
const outerNetwork = "STANDFAST_TEST_OUTER_NETNS"

const capNetAdmin = 12

func network(t *testing.T) string {
	t.Helper()
	name, err := os.Readlink("/proc/self/ns/net")
	require.NoError(t, err)
	return name
}

func program(t *testing.T, name, debianPackage string) string {
	t.Helper()
	path, err := testdb.FindProgram(name, debianPackage)
	require.NoError(t, err)
	return path
}

// isolated prepares a command that runs in a new network namespace.
func isolated(t *testing.T, path string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), path, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	if uid, gid := os.Geteuid(), os.Getegid(); uid != 0 {
		cmd.SysProcAttr = &syscall.SysProcAttr{
			Cloneflags:  syscall.CLONE_NEWNET | syscall.CLONE_NEWUSER,
			UidMappings: []syscall.SysProcIDMap{{ContainerID: uid, HostID: uid, Size: 1}},
			GidMappings: []syscall.SysProcIDMap{{ContainerID: gid, HostID: gid, Size: 1}},
			AmbientCaps: []uintptr{capNetAdmin},
		}
	}
	return cmd
}

// enterNamespace reports whether this process has a network of its own. If not,
// it runs the test in one that has.
func enterNamespace(t *testing.T) bool {
	ip, nft := program(t, "ip", "iproute2"), program(t, "nft", "nftables")
	if outer := os.Getenv(outerNetwork); outer != "" {
		require.NotEqual(t, outer, network(t))
		links, err := net.Interfaces()
		require.NoError(t, err)
		for _, link := range links {
			require.Zero(t, link.Flags&net.FlagUp, "%s is up, so this namespace is not new", link.Name)
		}
		out, err := exec.CommandContext(t.Context(), ip, "link", "set", "lo", "up").CombinedOutput()
		require.NoError(t, err, "%s", out)
		return true
	}
	if out, err := isolated(t, nft, "add table inet trial").CombinedOutput(); err != nil {
		t.Skipf("NOT TESTED: dropped packets. This user may not use nftables in a new network namespace: %v %s", err, out)
	}
	self, err := os.Executable()
	require.NoError(t, err)
	cmd := isolated(t, self, "-test.run=^"+t.Name()+"$", "-test.v", "-test.timeout=8m")
	cmd.Env = append(os.Environ(), outerNetwork+"="+network(t))
	out, err := cmd.CombinedOutput()
	require.NoError(t, err, "%s", out)
	require.Contains(t, string(out), "--- PASS: "+t.Name()+"/")
	return false
}

// firewall returns functions that drop all packets to and from a node, and stop that.
func firewall(t *testing.T, n *testdb.Node) (drop, restore func()) {
	nft := func(script string) func() {
		return func() {
			cmd := exec.CommandContext(t.Context(), program(t, "nft", "nftables"), "-f", "-")
			cmd.Stdin = strings.NewReader(strings.ReplaceAll(script, "PORT", fmt.Sprint(n.Addr.Port)))
			out, err := cmd.CombinedOutput()
			require.NoError(t, err, "%s", out)
		}
	}
	return nft(`table inet cutPORT {
		chain input { type filter hook input priority 0; tcp dport PORT drop; tcp sport PORT drop; }
	}
	`), nft("delete table inet cutPORT\n")
}

func TestDroppedPackets(t *testing.T) {
	testdb.SkipIfShort(t)
	t.Parallel()
	if !enterNamespace(t) {
		return
	}
	h.Views(t, func(t *testing.T, s h.Suite) {
		t.Run("EFM", func(t *testing.T) {
			r := start(t, s, testdb.Options{})
			drop, restore := firewall(t, r.Nodes[0])
			r.abortedByEFM(t, drop, restore)
		})
		t.Run("a new writer", func(t *testing.T) {
			r := start(t, s, testdb.Options{Nodes: 2})
			drop, restore := firewall(t, r.Nodes[0])
			r.abortedByANewWriter(t, drop)
			restore() // a later node may get the same port
		})
	})
}
