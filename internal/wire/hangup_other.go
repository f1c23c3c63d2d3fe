//go:build unix && !aix && !linux

package wire

// hungUp is false, as these systems show a hang-up only once the data before it is read.
func hungUp(uintptr) bool { return false }
