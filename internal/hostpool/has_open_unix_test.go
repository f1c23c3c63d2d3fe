//go:build unix && !aix

package hostpool_test

import (
	"net"
	"os"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/hostpool"
)

// peekedSocket is a real socket that lets a test act just before and after a peek.
type peekedSocket struct {
	net.Conn
	t             *testing.T
	server        *os.File
	before, after func()
}

// useSocket gives the rig's connection a real socket.
func (r *rig) useSocket() *peekedSocket {
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	require.NoError(r.t, err)
	client, server := os.NewFile(uintptr(fds[0]), "client"), os.NewFile(uintptr(fds[1]), "server")
	defer client.Close()
	r.t.Cleanup(func() { assert.NoError(r.t, server.Close()) })
	conn, err := net.FileConn(client)
	require.NoError(r.t, err)
	s := &peekedSocket{Conn: conn, t: r.t, server: server, before: func() {}, after: func() {}}
	r.driver.Socket = s
	return s
}

func (s *peekedSocket) serverSpeaks() {
	_, err := s.server.WriteString("!")
	require.NoError(s.t, err)
}

// beginCall returns once the reply to a call waits on the socket.
func (s *peekedSocket) beginCall(c *hostpool.Conn) (end func()) {
	fake(c).Send()
	s.serverSpeaks()
	return func() {
		_, err := s.Read(make([]byte, 1))
		require.NoError(s.t, err)
		c.Release()
	}
}

func (s *peekedSocket) SyscallConn() (syscall.RawConn, error) {
	raw, err := s.Conn.(syscall.Conn).SyscallConn()
	return rawSocket{raw, s}, err
}

type rawSocket struct {
	syscall.RawConn
	socket *peekedSocket
}

func (r rawSocket) Control(peek func(fd uintptr)) error {
	r.socket.before()
	defer r.socket.after()
	return r.RawConn.Control(peek)
}

func TestDataOnAnIdleConnectionIsTakenForLastWords(t *testing.T) {
	withPool(t, limits(1), func(t *testing.T, r *rig) {
		socket := r.useSocket()
		r.makeIdle(1)
		assert.True(t, r.HasOpen())
		socket.serverSpeaks()
		assert.False(t, r.HasOpen())
	})
}

func TestReplyIsNotTakenForLastWords(t *testing.T) {
	t.Run("the call ends during the peek", func(t *testing.T) {
		withPool(t, limits(1), func(t *testing.T, r *rig) {
			socket := r.useSocket()
			socket.after = socket.beginCall(r.take())
			assert.True(t, r.HasOpen())
		})
	})
	t.Run("the call begins and ends during the peek", func(t *testing.T) {
		withPool(t, limits(1), func(t *testing.T, r *rig) {
			socket := r.useSocket()
			r.makeIdle(1)
			socket.before = func() { socket.after = socket.beginCall(r.take()) }
			assert.True(t, r.HasOpen())
		})
	})
}
