package spool

import (
	"errors"
	"io/fs"
	"math"
	"os"

	"golang.org/x/sys/windows"
)

const (
	// canGuard is false because a guard's descriptor would keep other processes from
	// removing a file that they have replayed.
	canGuard = false
	// appendFlag is not set, as it would take away the right to truncate.
	appendFlag = 0
)

func markReplayed(*os.File) {}

func isMarkedReplayed(fs.FileInfo) bool { return false }

// tryLock locks a byte far past the end, as a lock on data would bar readers.
func tryLock(file *os.File) (bool, error) {
	err := windows.LockFileEx(windows.Handle(file.Fd()),
		windows.LOCKFILE_EXCLUSIVE_LOCK|windows.LOCKFILE_FAIL_IMMEDIATELY,
		0, 1, 0, &windows.Overlapped{OffsetHigh: math.MaxInt32})
	if errors.Is(err, windows.ERROR_LOCK_VIOLATION) {
		return false, nil
	}
	return err == nil, os.NewSyscallError("LockFileEx", err)
}

// remove closes and deletes a file. Windows deletes no file that is open.
func remove(file *os.File, path string) error {
	file.Close()
	err := os.Remove(path)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, windows.ERROR_SHARING_VIOLATION) {
		return nil // whoever has it open replays and removes it
	}
	return err
}

// syncDir does nothing: Windows has no such call.
func syncDir(string, func(*os.File) error) error { return nil }

func isDiskFull(err error) bool {
	return errors.Is(err, windows.ERROR_DISK_FULL) || errors.Is(err, windows.ERROR_HANDLE_DISK_FULL)
}
