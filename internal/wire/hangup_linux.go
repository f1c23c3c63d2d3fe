package wire

import "golang.org/x/sys/unix"

// hungUp reports whether the peer has closed its side, behind data that is still unread.
func hungUp(fd uintptr) bool {
	ready, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLRDHUP}}, 0)
	return err == nil && ready > 0
}
