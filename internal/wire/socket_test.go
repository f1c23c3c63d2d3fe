package wire_test

import (
	"context"
	"io"
	"net"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/wire"
)

func overLoopback(t *testing.T) (transport *wire.Transport, client, server net.Conn) {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer listener.Close()
	transport = wire.New(nil)
	t.Cleanup(func() { transport.Abort(errReason) })
	client, err = transport.Dialer(new(net.Dialer).DialContext)(t.Context(), "tcp", listener.Addr().String())
	require.NoError(t, err)
	server, err = listener.Accept()
	require.NoError(t, err)
	return transport, client, server
}

func TestTheServerLearnsOfARequestThatWasCutShort(t *testing.T) {
	transport, client, server := overLoopback(t)
	defer server.Close()

	_, err := client.Write([]byte("half"))
	require.NoError(t, err)
	transport.Interrupt(context.Canceled)
	_, err = client.Write([]byte("the rest"))
	require.ErrorIs(t, err, os.ErrDeadlineExceeded)

	require.NoError(t, server.SetDeadline(time.Now().Add(10*time.Second)))
	request, err := io.ReadAll(server)
	require.NoError(t, err)
	assert.Equal(t, "half", string(request))

	require.NoError(t, server.Close())
	require.True(t, transport.Resume())
	_, err = client.Read(make([]byte, 1))
	assert.ErrorIs(t, err, io.EOF, "the client can still see the server hang up")
}
