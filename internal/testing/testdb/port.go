package testdb

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"syscall"
)

const loopback = "127.0.0.1"

// Port is a claim on a TCP port number, for all loopback addresses.
type Port struct {
	Number int
	claim  net.PacketConn
}

// ClaimPort finds a free TCP port outside the ephemeral range. Until Release, no
// process gets the same one from ClaimPort, even while nothing listens on it.
//
// The claim is the UDP port of the same number: a lock that works between
// users, needs no file, and ends with its process.
func ClaimPort() (*Port, error) {
	const first, last = 10000, 65535
	low, high := ephemeralRange()
	err := fmt.Errorf("ports %d to %d are ephemeral", low, high)
	for range 2000 {
		number := first + rand.IntN(last-first+1)
		if low <= number && number <= high {
			continue
		}
		p := &Port{Number: number}
		if p.claim, err = net.ListenPacket("udp4", fmt.Sprintf("%s:%d", loopback, number)); err != nil {
			continue
		}
		if err = tryBind(number); err == nil {
			return p, nil
		}
		p.Release()
	}
	return nil, fmt.Errorf("testdb: no free port: %w", err)
}

// tryBind checks that nothing uses a TCP port. It holds off forks, because a
// child would keep the port bound until it runs its program.
func tryBind(port int) error {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM, 0)
	if err != nil {
		return err
	}
	defer syscall.Close(fd)
	return syscall.Bind(fd, &syscall.SockaddrInet4{Port: port, Addr: [4]byte{127, 0, 0, 1}})
}

// Release gives the port up.
func (p *Port) Release() { _ = p.claim.Close() }

func ephemeralRange() (low, high int) {
	text, _ := os.ReadFile("/proc/sys/net/ipv4/ip_local_port_range")
	if _, err := fmt.Sscan(string(text), &low, &high); err != nil {
		return 32768, 65535
	}
	return low, high
}
