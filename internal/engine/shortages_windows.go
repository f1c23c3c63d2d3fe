package engine

import "golang.org/x/sys/windows"

// shortages are the errors of a connect for which this machine has no socket, port or memory.
// Windows never returns syscall.EMFILE and its like, which Go only makes up there.
var shortages = []error{windows.WSAEMFILE, windows.WSAEADDRINUSE, windows.WSAEADDRNOTAVAIL, windows.WSAENOBUFS}
