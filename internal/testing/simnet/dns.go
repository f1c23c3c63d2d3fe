package simnet

import (
	"context"
	"net"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/task"
)

type dns struct {
	names map[string][]string
	// outages counts the calls of FailDNS that are in force, and delay is that of the latest.
	outages int
	delay   time.Duration
	lookups int
}

// SetName gives a host name its addresses.
func (n *Network) SetName(host string, ips ...string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.dns.names[host] = ips
}

// FailDNS has each look-up fail after delay, until mend is called.
func (n *Network) FailDNS(delay time.Duration) (mend func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.dns.outages, n.dns.delay = n.dns.outages+1, delay
	return func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.dns.outages--
	}
}

// Lookups counts the calls of Lookup.
func (n *Network) Lookups() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.dns.lookups
}

// Lookup returns the addresses that a name had when it was asked for.
func (n *Network) Lookup(ctx context.Context, host string) ([]string, error) {
	n.mu.Lock()
	ips, took, down := slices.Clone(n.dns.names[host]), 2*n.latency(), n.dns.outages > 0
	if n.dns.lookups++; down {
		took += n.dns.delay
	}
	n.mu.Unlock()
	switch err := task.Sleep(ctx, took); {
	case err != nil:
		return nil, err
	case down:
		return nil, &net.DNSError{Name: host, Err: "server misbehaving", IsTemporary: true}
	case len(ips) == 0:
		return nil, &net.DNSError{Name: host, Err: "no such host", IsNotFound: true}
	}
	return ips, nil
}
