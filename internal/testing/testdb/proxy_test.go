package testdb

import (
	"io"
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
)

func listen(t *testing.T) (net.Listener, dsn.Addr) {
	l, err := net.Listen("tcp4", loopback+":0")
	require.NoError(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l, dsn.Addr{Host: loopback, Port: l.Addr().(*net.TCPAddr).Port}
}

func proxyTo(t *testing.T, target dsn.Addr) *Proxy {
	p, err := NewProxy(target)
	require.NoError(t, err)
	t.Cleanup(p.Close)
	return p
}

// connect returns the two ends of one connection through p to l.
func connect(t *testing.T, p *Proxy, l net.Listener) (client, server net.Conn) {
	client, err := net.Dial("tcp", p.Addr.String())
	require.NoError(t, err)
	server, err = l.Accept()
	require.NoError(t, err)
	for _, c := range []net.Conn{client, server} {
		require.NoError(t, c.SetDeadline(time.Now().Add(patience)))
		t.Cleanup(func() { _ = c.Close() })
	}
	return client, server
}

func send(t *testing.T, c net.Conn, text string) {
	_, err := io.WriteString(c, text)
	require.NoError(t, err)
}

// rest reads until the connection is closed.
func rest(t *testing.T, c net.Conn) string {
	data, err := io.ReadAll(c)
	require.NoError(t, err)
	return string(data)
}

func TestProxyVerdicts(t *testing.T) {
	l, addr := listen(t)
	p := proxyTo(t, addr)
	for _, c := range []struct {
		verdict Verdict
		want    string
		open    bool
	}{
		{Pass, "one", true},
		{Replace([]byte("other")), "other", true},
		{Swallow, "", true},
		{Cut, "", false},
		{ForwardThenCut, "one", false},
	} {
		for _, toServer := range []bool{true, false} {
			from, to := connect(t, p, l)
			if !toServer {
				from, to = to, from
			}
			seen := make(chan Chunk, 1)
			p.Intercept(func(chunk Chunk) Verdict { seen <- chunk; return c.verdict })
			send(t, from, "one")
			require.Equal(t, Chunk{Conn: p.Accepted(), ToServer: toServer, Data: []byte("one")}, <-seen)
			p.Intercept(nil)
			if c.open {
				send(t, from, " two")
				require.NoError(t, from.Close())
				require.Equal(t, c.want+" two", rest(t, to))
			} else {
				require.Equal(t, c.want, rest(t, to))
				require.Empty(t, rest(t, from))
			}
		}
	}
	require.Equal(t, 10, p.Accepted())
}

func TestProxyRetargetCutAllAndClose(t *testing.T) {
	first, firstAddr := listen(t)
	second, secondAddr := listen(t)
	p := proxyTo(t, firstAddr)
	oldClient, oldServer := connect(t, p, first)
	p.Retarget(secondAddr)
	newClient, _ := connect(t, p, second)
	send(t, oldClient, "x")
	_, err := oldServer.Read(make([]byte, 1))
	require.NoError(t, err)

	p.CutAll()
	require.Empty(t, rest(t, oldClient)+rest(t, oldServer)+rest(t, newClient))

	client, server := connect(t, p, second)
	p.Close()
	require.Empty(t, rest(t, client)+rest(t, server))
}

func TestProxyLosesACommitReply(t *testing.T) {
	onBothEngines(t, Options{}, func(t *testing.T, f fixture) {
		p := proxyTo(t, f.Nodes[0].Addr)
		lost := p.LoseReply("insert")
		_, err := f.openAs(p.Addr, Password, nil).ExecContext(f.ctx, insertion(1))
		require.Error(t, err)
		require.True(t, lost())
		require.NoError(t, f.Nodes[0].awaitTrue(f.ctx, "SELECT count(*) = 1 FROM numbers"))
	})
}
