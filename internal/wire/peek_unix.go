//go:build unix && !aix

package wire

import (
	"errors"
	"net"
	"syscall"
)

func peek(conn net.Conn) Pending {
	sc, ok := conn.(syscall.Conn)
	if !ok {
		return Nothing
	}
	raw, err := sc.SyscallConn()
	if err != nil {
		return Hangup
	}
	pending := Hangup
	// Control, unlike Read, does not queue behind a driver's background reader.
	_ = raw.Control(func(fd uintptr) { // fails only on a closed socket
		var b [1]byte
		n, _, err := syscall.Recvfrom(int(fd), b[:], syscall.MSG_PEEK|syscall.MSG_DONTWAIT)
		switch {
		case errors.Is(err, syscall.EAGAIN), errors.Is(err, syscall.EINTR), errors.Is(err, syscall.ENOTSOCK):
			pending = Nothing
		case err == nil && n > 0 && !hungUp(fd):
			pending = Data
		}
	})
	return pending
}
