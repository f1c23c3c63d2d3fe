package main

import (
	"bytes"
	"context"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/standfast-db/standfast/integration/bench/internal/benchkit"
	"github.com/standfast-db/standfast/internal/dsn"
)

// relay makes a server on loopback seem far away, and counts the round trips to it.
//
// It passes requests on at once, and holds each part of a reply for the whole delay. It keeps
// reading meanwhile, so replies that are sent together arrive together, as on a real network.
type relay struct {
	addr  dsn.Addr
	delay time.Duration
	close func()

	// trips counts the times that a client has sent something and then got a reply.
	trips atomic.Int64
	// parts counts the parts of replies, and held is the sum of the times that they were held.
	parts, held atomic.Int64
	// lateness is an estimate of how long after its time a sleep ends.
	lateness atomic.Int64
}

func startRelay(server dsn.Addr, delay time.Duration) (*relay, error) {
	listener, err := net.ListenTCP("tcp4", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	r := &relay{
		addr:  dsn.Addr{Host: "127.0.0.1", Port: listener.Addr().(*net.TCPAddr).Port},
		delay: delay,
		close: func() { listener.Close(); cancel(); wg.Wait() },
	}
	wg.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			wg.Go(func() { r.serve(ctx, client, server) })
		}
	})
	return r, nil
}

// hold waits until the delay has passed since arrived. A sleep can end up to 1 ms late, and a longer
// delay would favour whoever takes fewer trips. So each sleep is shortened by the recent lateness.
func (r *relay) hold(arrived time.Time) {
	time.Sleep(r.delay - time.Duration(r.lateness.Load()) - time.Since(arrived))
	held := time.Since(arrived)
	r.parts.Add(1)
	r.held.Add(int64(held))
	estimate := time.Duration(r.lateness.Load()) + (held-r.delay)/16
	r.lateness.Store(int64(min(max(estimate, 0), r.delay/2)))
}

// meanDelay is the delay that the relay has really added.
func (r *relay) meanDelay() time.Duration {
	return time.Duration(r.held.Load() / max(r.parts.Load(), 1))
}

// tripsOf returns the round trips that call takes. Nothing else may be calling. A pool's own
// traffic, such as a probe, adds to a few of the counts, so the result is their median.
func (r *relay) tripsOf(ctx context.Context, call func(context.Context) error) (int64, error) {
	counts := make([]int64, 31)
	for i := range counts {
		before := r.trips.Load()
		if err := call(ctx); err != nil {
			return 0, err
		}
		counts[i] = r.trips.Load() - before
	}
	return benchkit.Quantile(counts, 0.5), nil
}

// part is what one read from the server has returned.
type part struct {
	data    []byte
	arrived time.Time
}

func (r *relay) serve(ctx context.Context, client net.Conn, addr dsn.Addr) {
	defer client.Close()
	server, err := new(net.Dialer).DialContext(ctx, "tcp", addr.String())
	if err != nil {
		return
	}
	defer context.AfterFunc(ctx, func() { client.Close(); server.Close() })()

	// asked is true from a request until the next part of a reply is delivered.
	var asked atomic.Bool
	inFlight := make(chan part, 1024) // up to 32 MiB, far more than loopback moves in one delay
	var wg sync.WaitGroup
	defer wg.Wait()
	wg.Go(func() {
		defer server.Close()
		eachRead(client, func(data []byte) {
			asked.Store(true)
			_, _ = server.Write(data) // if the server has gone, the reads from it end
		})
	})
	wg.Go(func() {
		defer close(inFlight)
		eachRead(server, func(data []byte) { inFlight <- part{bytes.Clone(data), time.Now()} })
	})
	defer client.Close()
	for p := range inFlight {
		r.hold(p.arrived)
		if asked.Swap(false) {
			r.trips.Add(1)
		}
		_, _ = client.Write(p.data) // if the client has gone, the reads from it end
	}
}

// eachRead calls use with what each read returns, until one fails.
func eachRead(from io.Reader, use func([]byte)) {
	buf := make([]byte, 32<<10)
	for {
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		use(buf[:n])
	}
}
