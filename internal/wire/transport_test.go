package wire_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/wire"
)

var (
	errReason = errors.New("the writer was replaced")
	errDial   = errors.New("connection refused")
)

type counter struct{ waits atomic.Int64 }

func (c *counter) Waited() (time.Duration, bool) { return 0, false }
func (c *counter) Enter()                        { c.waits.Add(1) }
func (c *counter) Exit()                         { c.waits.Add(-1) }

// pipe dials an in-memory socket on transport.
func pipe(t *testing.T, transport *wire.Transport) (client, server net.Conn) {
	t.Helper()
	near, server := net.Pipe()
	client, err := transport.Dialer(func(context.Context, string, string) (net.Conn, error) { return near, nil })(t.Context(), "", "")
	require.NoError(t, err)
	return client, server
}

func failDial(t *testing.T, transport *wire.Transport) error {
	_, err := transport.Dialer(func(context.Context, string, string) (net.Conn, error) { return nil, errDial })(t.Context(), "", "")
	return err
}

func TestAbortEndsEveryGuardedWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		guard := &counter{}
		transport := wire.New(guard)
		main, _ := pipe(t, transport)
		transport.Established()
		side, _ := pipe(t, transport)
		hang := transport.Dialer(func(ctx context.Context, _, _ string) (net.Conn, error) { <-ctx.Done(); return nil, ctx.Err() })
		errs := make(chan error)
		go func() { _, err := main.Read(make([]byte, 1)); errs <- err }()
		go func() { _, err := main.Write([]byte("x")); errs <- err }()
		go func() { _, err := side.Read(make([]byte, 1)); errs <- err }()
		go func() { _, err := hang(t.Context(), "", ""); errs <- err }()
		synctest.Wait()
		assert.EqualValues(t, 3, guard.waits.Load(), "the main socket and dials are guarded")

		transport.Abort(errReason)
		for range 4 {
			assert.Equal(t, errReason, transport.Explain(<-errs))
		}
		assert.Zero(t, guard.waits.Load())
		assert.ErrorIs(t, failDial(t, transport), net.ErrClosed)
		transport.Abort(io.EOF)
		assert.Equal(t, errReason, transport.Err(), "the first reason stands")
	})
}

func TestSocketThatArrivesAfterAbortIsClosed(t *testing.T) {
	transport := wire.New(nil)
	near, server := net.Pipe()
	_, err := transport.Dialer(func(context.Context, string, string) (net.Conn, error) {
		transport.Abort(errReason)
		return near, nil
	})(t.Context(), "", "")
	assert.ErrorIs(t, err, net.ErrClosed)
	_, err = server.Read(make([]byte, 1))
	assert.ErrorIs(t, err, io.EOF)
}

func TestCutStillLetsTheDriverCancel(t *testing.T) {
	transport := wire.New(nil)
	main, _ := pipe(t, transport)
	transport.Established()
	transport.Cut(errReason)
	_, err := main.Write([]byte("x"))
	assert.Equal(t, errReason, transport.Explain(err))
	side, server := pipe(t, transport)
	go func() { _, _ = io.Copy(io.Discard, server) }()
	_, err = side.Write([]byte("cancel"))
	assert.NoError(t, err)
	assert.NoError(t, side.Close())
	assert.Zero(t, transport.Sent())
}

func TestSentCountsOnlyWhatMayHaveArrived(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		transport := wire.New(nil)
		main, server := pipe(t, transport)
		go func() { _, _ = main.Write([]byte("0123456789")) }()
		synctest.Wait()
		assert.EqualValues(t, 10, transport.Sent(), "a write in progress counts in full")
		_, err := server.Read(make([]byte, 4))
		require.NoError(t, err)
		require.NoError(t, server.Close())
		synctest.Wait()
		assert.EqualValues(t, 4, transport.Sent())
		assert.ErrorIs(t, transport.Err(), io.ErrClosedPipe)
	})
}

func TestOnlyTheLastTryOfAHandshakeCounts(t *testing.T) {
	transport := wire.New(nil)
	assert.ErrorIs(t, failDial(t, transport), errDial)
	assert.Equal(t, errDial, transport.Err())
	first, server := pipe(t, transport)
	pipe(t, transport)
	transport.Established()
	require.NoError(t, server.Close())
	_, err := first.Read(make([]byte, 1))
	assert.ErrorIs(t, err, io.EOF)
	assert.ErrorIs(t, failDial(t, transport), errDial)
	assert.NoError(t, transport.Err())
}

func TestDriversOwnDeadlineIsNoFailure(t *testing.T) {
	transport := wire.New(nil)
	main, _ := pipe(t, transport)
	require.NoError(t, main.SetDeadline(time.Unix(1, 0)))
	_, err := main.Read(make([]byte, 1))
	assert.ErrorIs(t, err, os.ErrDeadlineExceeded)
	assert.NoError(t, transport.Err())
}

func TestExplainAddsTheIOErrorOnce(t *testing.T) {
	transport, invalid := wire.New(nil), errors.New("invalid connection")
	assert.Equal(t, invalid, transport.Explain(invalid))
	require.Error(t, failDial(t, transport))
	for err, want := range map[error]string{
		invalid:                             "invalid connection: connection refused",
		fmt.Errorf("dial: %w", errDial):     "dial: connection refused",
		errors.New("x: " + errDial.Error()): "connection refused",
	} {
		assert.EqualError(t, transport.Explain(err), want)
		assert.ErrorIs(t, transport.Explain(err), errDial)
	}
	assert.ErrorIs(t, transport.Explain(invalid), invalid)
}

type instant struct{ net.Conn }

func (instant) Read(p []byte) (int, error)  { return len(p), nil }
func (instant) Write(p []byte) (int, error) { return len(p), nil }

func TestIOAllocatesNothing(t *testing.T) {
	transport := wire.New(&counter{})
	main, err := transport.Dialer(func(context.Context, string, string) (net.Conn, error) { return instant{}, nil })(t.Context(), "", "")
	require.NoError(t, err)
	buf := make([]byte, 8)
	assert.Zero(t, testing.AllocsPerRun(100, func() {
		_, _ = main.Write(buf)
		_, _ = main.Read(buf)
	}))
	assert.Equal(t, wire.Nothing, transport.Peek(), "a socket that cannot tell")
}
