package pooltest_test

import (
	"context"
	"io"
	"log/slog"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/pool/pooltest"
)

// moment is given to something that must not happen. If it is too short, a test passes.
const moment = 50 * time.Millisecond

// wired returns both ends of a connection through network.
func wired(t *testing.T, network *pooltest.Network) (client, server net.Conn) {
	accepted := make(chan net.Conn, 1)
	address := listen(t, func(conn *net.TCPConn) {
		accepted <- conn
		<-t.Context().Done()
	})
	client, err := network.Dial(patient(t), "tcp", address)
	require.NoError(t, err)
	t.Cleanup(func() { _ = client.Close() })
	return client, <-accepted
}

func send(t *testing.T, conn net.Conn, text string) {
	t.Helper()
	_, err := io.WriteString(conn, text)
	require.NoError(t, err)
}

func assertReceives(t *testing.T, conn net.Conn, text string) {
	t.Helper()
	require.NoError(t, conn.SetReadDeadline(time.Now().Add(patience)))
	got := make([]byte, len(text))
	_, err := io.ReadFull(conn, got)
	require.NoError(t, err)
	assert.Equal(t, text, string(got))
}

func assertSilent(t *testing.T, conn net.Conn) {
	t.Helper()
	require.NoError(t, conn.SetReadDeadline(time.Now().Add(moment)))
	_, err := conn.Read(make([]byte, 1))
	assert.ErrorIs(t, err, os.ErrDeadlineExceeded)
}

func assertHungUp(t *testing.T, conn net.Conn) {
	t.Helper()
	require.NoError(t, conn.SetDeadline(time.Now().Add(patience)))
	_, err := conn.Read(make([]byte, 1))
	assert.ErrorIs(t, err, io.EOF)
}

// startRead reads a byte in the background, and gives the read a moment to begin.
func startRead(conn net.Conn) <-chan error {
	done := make(chan error, 1)
	go func() {
		_, err := conn.Read(make([]byte, 1))
		done <- err
	}()
	time.Sleep(moment)
	return done
}

func TestDownBreaksAndRefusesUntilRestore(t *testing.T) {
	var network pooltest.Network
	client, server := wired(t, &network)
	read := startRead(client)
	network.Down()
	assert.ErrorIs(t, <-read, io.EOF)
	assertHungUp(t, server)
	_, err := network.Dial(patient(t), "tcp", client.RemoteAddr().String())
	require.ErrorIs(t, err, syscall.ECONNREFUSED)

	network.Restore()
	assertHungUp(t, client)
	require.NoError(t, client.Close())
	client, server = wired(t, &network)
	send(t, client, "back")
	assertReceives(t, server, "back")
}

func TestAFreezeKeepsBothDirectionsBackUntilRestore(t *testing.T) {
	var network pooltest.Network
	client, server := wired(t, &network)
	network.Freeze()
	send(t, client, "one ")
	send(t, client, "two ")
	send(t, server, "answer")
	assertSilent(t, server)
	assertSilent(t, client)

	network.Restore()
	send(t, client, "three")
	assertReceives(t, server, "one two three")
	assertReceives(t, client, "answer")
}

func TestAFreezeHoldsAReadThatHasBegun(t *testing.T) {
	var network pooltest.Network
	client, server := wired(t, &network)
	read := startRead(client)
	network.Freeze()
	send(t, server, "ab")
	time.Sleep(moment)
	require.NoError(t, client.SetDeadline(time.Unix(1, 0)))
	require.ErrorIs(t, <-read, os.ErrDeadlineExceeded)
	network.Restore()
	assertReceives(t, client, "ab")
}

func TestCloseAndDownEndAFrozenReadAndDropWhatWasKeptBack(t *testing.T) {
	for want, end := range map[error]func(*pooltest.Network, net.Conn){
		net.ErrClosed: func(_ *pooltest.Network, client net.Conn) { _ = client.Close() },
		io.EOF:        func(network *pooltest.Network, _ net.Conn) { network.Down() },
	} {
		var network pooltest.Network
		client, server := wired(t, &network)
		network.Freeze()
		send(t, client, "lost")
		read := startRead(client)
		end(&network, client)
		assert.ErrorIs(t, <-read, want)
		network.Restore()
		assertHungUp(t, server)
	}
}

func TestAFrozenDialEndsWithItsContextOrTheFreeze(t *testing.T) {
	var network pooltest.Network
	address := listen(t, func(*net.TCPConn) {})
	network.Freeze()
	short, cancel := context.WithTimeout(t.Context(), moment)
	defer cancel()
	_, err := network.Dial(short, "tcp", address)
	require.ErrorIs(t, err, context.DeadlineExceeded)

	time.AfterFunc(moment, network.Restore)
	conn, err := network.Dial(patient(t), "tcp", address)
	require.NoError(t, err)
	assert.NoError(t, conn.Close())
}

func openThrough(t *testing.T, network *pooltest.Network, url string) *pool.DB {
	cfg, err := alias.FromURL(url)
	require.NoError(t, err)
	registry, err := pool.Open(cfg, pool.WithDialer(network.Dial), pool.WithLogger(slog.New(slog.DiscardHandler)))
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, registry.Close(context.Background())) })
	db, err := registry.Get("default")
	require.NoError(t, err)
	return db
}

func TestAFailFastAliasTripsAndClears(t *testing.T) {
	onEachFlavour(t, func(t *testing.T, m *model) {
		t.Parallel()
		var network pooltest.Network
		db := openThrough(t, &network, m.url+"&fail_fast=true&connect_timeout=1&topology.stall_after=100ms")
		ping := func() error {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			return db.PingContext(ctx)
		}
		for _, fault := range []func(){network.Down, network.Freeze} {
			require.Eventually(t, func() bool { return ping() == nil }, patience, time.Millisecond)
			fault()
			require.EventuallyWithT(t, func(t *assert.CollectT) { assert.ErrorIs(t, ping(), failfast.ErrTripped) }, patience, time.Millisecond)
			network.Restore()
		}
		require.Eventually(t, func() bool { return ping() == nil }, patience, time.Millisecond)
	})
}

func TestThePoolSeesAHangUpBeforeItSends(t *testing.T) {
	onEachFlavour(t, func(t *testing.T, m *model) {
		var network pooltest.Network
		db := openThrough(t, &network, m.url)
		require.NoError(t, insert(t, db.DB))
		network.Down()
		network.Restore()
		time.Sleep(moment) // a connection that has just been used is not looked at
		require.NoError(t, insert(t, db.DB))
		assert.Equal(t, 2, m.items())
	})
}
