//go:build unix && !aix

package wire_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/wire"
)

func awaitPeek(t *testing.T, transport *wire.Transport, want wire.Pending) {
	t.Helper()
	require.Eventually(t, func() bool { return transport.Peek() == want }, 30*time.Second, time.Millisecond)
}

func TestPeekSeesDataAndHangupsWithoutReading(t *testing.T) {
	transport, client, server := overLoopback(t)
	assert.Equal(t, wire.Nothing, transport.Peek())
	_, err := server.Write([]byte("!"))
	require.NoError(t, err)
	awaitPeek(t, transport, wire.Data)
	got := make([]byte, 1)
	_, err = client.Read(got)
	require.NoError(t, err)
	assert.Equal(t, "!", string(got))
	assert.Equal(t, wire.Nothing, transport.Peek())
	require.NoError(t, server.Close())
	awaitPeek(t, transport, wire.Hangup)
	transport.Abort(errReason)
	assert.Equal(t, wire.Hangup, transport.Peek())
}
