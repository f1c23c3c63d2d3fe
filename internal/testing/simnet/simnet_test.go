package simnet

import (
	"context"
	"io"
	"net"
	"net/netip"
	"os"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/wire"
)

const latency = time.Millisecond

var address = netip.MustParseAddrPort("127.0.0.1:5432")

// rig is a network with one connection.
type rig struct {
	*Network
	t              *testing.T
	client, server *Conn
	// latency is that of the next write, dial or look-up.
	latency time.Duration
}

func run(t *testing.T, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, latency: latency}
		r.Network = New(func() time.Duration { return r.latency })
		r.Listen(address, func(c *Conn) bool { r.server = c; return true })
		client, err := r.Dial(t.Context(), "tcp", address.String())
		require.NoError(t, err)
		r.client = client.(*Conn)
		test(t, r)
	})
}

func (r *rig) write(c *Conn, text string) {
	_, err := io.WriteString(c, text)
	require.NoError(r.t, err)
}

// expect checks what c reads up to an error, which is nil at the end of the data, and how long that takes.
func (r *rig) expect(c *Conn, text string, end error, took time.Duration) {
	r.t.Helper()
	began := time.Now()
	data, err := io.ReadAll(c)
	assert.Equal(r.t, text, string(data))
	assert.ErrorIs(r.t, err, end)
	assert.Equal(r.t, took, time.Since(began))
}

func TestAFastWriteStaysBehindASlowOne(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		sent := time.Now()
		r.latency = time.Second
		r.write(r.client, "slow ")
		r.latency = latency
		r.write(r.client, "fast")
		assert.Equal(t, 1, r.Open())
		require.NoError(t, r.client.Close())
		r.expect(r.server, "slow fast", nil, time.Second)
		assert.Equal(t, sent, r.server.SentAt())
		assert.Zero(t, r.Open())
		r.expect(r.client, "", net.ErrClosed, 0)
	})
}

func TestBlockHoldsUpOneDirection(t *testing.T) {
	for _, direction := range []Direction{ToServer, ToClient} {
		run(t, func(t *testing.T, r *rig) {
			from, to := r.client, r.server
			if direction == ToClient {
				from, to = to, from
			}
			time.AfterFunc(time.Second, r.Block(address.Addr(), direction))
			time.AfterFunc(time.Minute, r.Block(address.Addr(), direction))
			r.write(from, "late")
			r.write(to, "on time")
			require.NoError(t, to.CloseWrite())
			r.expect(from, "on time", nil, latency)
			require.NoError(t, from.Close())
			r.expect(to, "late", nil, time.Minute-latency+retransmitFactor*latency)
		})
	}
}

func TestBreakAt(t *testing.T) {
	for deliver, arrives := range map[bool]string{true: "begin COMMIT", false: "begin "} {
		run(t, func(t *testing.T, r *rig) {
			var broken []netip.AddrPort
			note := func(server netip.AddrPort) { broken = append(broken, server) }
			assert.False(t, r.BreakAt("begin", Break{}, note)())
			disarm := r.BreakAt("commit", Break{Deliver: deliver, ClientLearns: time.Second, ServerLearns: time.Minute}, note)
			r.write(r.server, "commit") // only the client's writes count
			for _, text := range []string{"begin ", "COMMIT", "more"} {
				r.write(r.client, text)
			}
			r.write(r.server, "reply")
			assert.True(t, disarm())
			assert.Equal(t, []netip.AddrPort{address}, broken)
			r.expect(r.client, "commit", syscall.ECONNRESET, time.Second+latency)
			r.expect(r.server, arrives, syscall.ECONNRESET, time.Minute-time.Second)
		})
	}
}

func TestPeekSeesWhatHasArrived(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		r.write(r.server, "bye")
		assert.Equal(t, wire.Nothing, r.client.Peek())
		time.Sleep(latency)
		require.NoError(t, r.server.Close())
		assert.Equal(t, wire.Data, r.client.Peek())
		time.Sleep(latency)
		assert.Equal(t, wire.Hangup, r.client.Peek())
		r.expect(r.client, "bye", nil, 0)
	})
}

func TestPeekDoesNotSeeThroughABlock(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		unblock := r.Block(address.Addr(), ToClient)
		require.NoError(t, r.server.Close())
		time.Sleep(time.Minute)
		assert.Equal(t, wire.Nothing, r.client.Peek())
		unblock()
		time.Sleep(retransmitFactor * latency)
		assert.Equal(t, wire.Hangup, r.client.Peek())
	})
}

func TestDeadlines(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		require.NoError(t, r.client.SetDeadline(time.Now().Add(time.Second)))
		r.expect(r.client, "", os.ErrDeadlineExceeded, time.Second)

		require.NoError(t, r.client.SetReadDeadline(time.Time{}))
		r.write(r.server, "still open")
		time.AfterFunc(time.Minute, func() { assert.NoError(t, r.client.SetReadDeadline(time.Now())) })
		r.expect(r.client, "still open", os.ErrDeadlineExceeded, time.Minute)
	})
}

func TestDials(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		expect := func(to string, want error, took time.Duration) {
			t.Helper()
			began := time.Now()
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			_, err := r.Dial(ctx, "tcp", to)
			assert.ErrorIs(t, err, want)
			assert.Equal(t, took, time.Since(began))
		}
		expect(address.String(), nil, 2*latency)
		expect("127.0.0.1:1", syscall.ECONNREFUSED, 2*latency)
		for _, direction := range []Direction{ToServer, ToClient} {
			time.AfterFunc(time.Minute+time.Second, r.Block(address.Addr(), direction))
			expect(address.String(), context.DeadlineExceeded, time.Minute)
			expect(address.String(), nil, time.Second)
		}
		r.Listen(address, func(*Conn) bool { return false })
		expect(address.String(), syscall.ECONNREFUSED, 2*latency)
		assert.Equal(t, 4, r.Open())
	})
}

func TestLookup(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		var failure *net.DNSError
		_, err := r.Lookup(t.Context(), "db.test")
		require.ErrorAs(t, err, &failure)
		assert.True(t, failure.IsNotFound)

		r.SetName("db.test", "127.0.0.1")
		mend, began := r.FailDNS(time.Second), time.Now()
		_, err = r.Lookup(t.Context(), "db.test")
		require.ErrorAs(t, err, &failure)
		assert.True(t, failure.IsTemporary)
		assert.Equal(t, time.Second+2*latency, time.Since(began))

		mend()
		time.AfterFunc(latency, func() { r.SetName("db.test", "127.0.0.2") })
		ips, err := r.Lookup(t.Context(), "db.test")
		require.NoError(t, err)
		assert.Equal(t, []string{"127.0.0.1"}, ips, "the answer is as old as the question")
	})
}
