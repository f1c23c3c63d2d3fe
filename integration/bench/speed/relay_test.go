package main

import (
	"context"
	"io"
	"net"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
)

// relayed returns a relay, a client's connection through it, and the server's end of that.
func relayed(t *testing.T, delay time.Duration) (r *relay, client, server net.Conn) {
	listener, err := net.Listen("tcp4", "127.0.0.1:0")
	require.NoError(t, err)
	defer listener.Close()
	r, err = startRelay(dsn.Addr{Host: "127.0.0.1", Port: listener.Addr().(*net.TCPAddr).Port}, delay)
	require.NoError(t, err)
	t.Cleanup(r.close)
	client, err = net.Dial("tcp", r.addr.String())
	require.NoError(t, err)
	t.Cleanup(func() { client.Close() })
	server, err = listener.Accept()
	require.NoError(t, err)
	t.Cleanup(func() { server.Close() })
	return r, client, server
}

// send writes text at one end, and returns when it has reached the other.
func send(t *testing.T, from, to net.Conn, text string) {
	_, err := io.WriteString(from, text)
	require.NoError(t, err)
	got := make([]byte, len(text))
	_, err = io.ReadFull(to, got)
	require.NoError(t, err)
	require.Equal(t, text, string(got))
}

func TestARoundTripIsAWaitForAReply(t *testing.T) {
	r, client, server := relayed(t, time.Millisecond)

	send(t, server, client, "greeting")
	assert.EqualValues(t, 0, r.trips.Load(), "nothing was asked")

	send(t, client, server, "begin")
	send(t, client, server, "insert")
	send(t, server, client, "begun")
	send(t, server, client, "inserted")
	assert.EqualValues(t, 1, r.trips.Load(), "the client has waited once for both")

	send(t, client, server, "commit")
	send(t, server, client, "committed")
	assert.EqualValues(t, 2, r.trips.Load())
}

func TestAReplyIsHeld(t *testing.T) {
	const delay = 30 * time.Millisecond
	r, client, server := relayed(t, delay)
	began := time.Now()
	send(t, server, client, "reply")
	assert.GreaterOrEqual(t, time.Since(began), delay)
	assert.GreaterOrEqual(t, r.meanDelay(), delay)
}

func TestStrayTrafficIsNotCounted(t *testing.T) {
	r, client, server := relayed(t, 0)
	calls := 0
	trips, err := r.tripsOf(t.Context(), func(context.Context) error {
		exchanges := 2
		if calls++; calls%5 == 1 {
			exchanges += 3 // as if a monitor had probed meanwhile
		}
		for range exchanges {
			send(t, client, server, "request")
			send(t, server, client, "reply")
		}
		return nil
	})
	require.NoError(t, err)
	assert.EqualValues(t, 2, trips)
}
