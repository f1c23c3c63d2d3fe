//go:build !windows

package engine

import "syscall"

// shortages are the errors of a connect for which this machine has no descriptor, port or memory.
var shortages = []error{syscall.EMFILE, syscall.ENFILE, syscall.EADDRNOTAVAIL, syscall.ENOBUFS}
