// Package machine is what a registry takes from the machine that it runs on: sockets, DNS and
// random numbers. The simulator hands in its own. Time needs no stand-in, as testing/synctest has one.
package machine

import (
	"context"
	"math/rand/v2"
	"net"

	"github.com/standfast-db/standfast/internal/discovery/resolve"
)

// Machine is safe for concurrent use. The zero Machine is the real one.
type Machine struct{ standIn StandIn }

// StandIn takes the place of the real machine. It has the methods of [Machine].
type StandIn interface {
	Dial(ctx context.Context, network, address string) (net.Conn, error)
	Lookup(ctx context.Context, host string) ([]string, error)
	Float64() float64
}

// Option returns the pool.Option that puts a registry on standIn. It is built here, and not in
// package pool, so that it is no part of the public API.
func Option[O ~func(T), T interface{ RunOn(Machine) }](standIn StandIn) O {
	return func(options T) { options.RunOn(Machine{standIn}) }
}

// Dial opens a socket.
func (m Machine) Dial(ctx context.Context, network, address string) (net.Conn, error) {
	if m.standIn != nil {
		return m.standIn.Dial(ctx, network, address)
	}
	return new(net.Dialer).DialContext(ctx, network, address)
}

// Lookup returns the addresses of a host name.
func (m Machine) Lookup(ctx context.Context, host string) ([]string, error) {
	if m.standIn != nil {
		return m.standIn.Lookup(ctx, host)
	}
	return resolve.System(ctx, host)
}

// Float64 returns a random number that is at least 0, and less than 1.
func (m Machine) Float64() float64 {
	if m.standIn != nil {
		return m.standIn.Float64()
	}
	return rand.Float64()
}

// Below returns a random number that is at least 0, and less than limit.
func Below[N ~int | ~int64](m Machine, limit N) N { return N(m.Float64() * float64(limit)) }
