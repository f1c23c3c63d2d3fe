//go:build unix

package spool

import (
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

const (
	canGuard = true
	// appendFlag keeps a write after a truncation from leaving a run of zeros.
	appendFlag = os.O_APPEND
	// replayedMode marks a file that a replay is about to remove. A process that
	// guards it can then tell that from a deletion. It takes no room on a full disk.
	replayedMode = 0o610
)

// markReplayed may fail: another process then only replays the file again.
func markReplayed(file *os.File) { _ = file.Chmod(replayedMode) }

func isMarkedReplayed(info fs.FileInfo) bool { return info.Mode().Perm() == replayedMode }

// tryLock locks the file itself until it is closed. A lock file beside it could
// be cleaned away, and a file in use would then look abandoned.
//
// gofrs/flock does not fit: it locks a descriptor of its own, which it does not
// give out. Where locks are mandatory (Windows, SMB), that lock would bar this
// package's reads and writes through another descriptor.
func tryLock(file *os.File) (bool, error) {
	err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return false, nil
	}
	return err == nil, os.NewSyscallError("flock", err)
}

// remove deletes and closes a file. The lock is held until the name is gone.
func remove(file *os.File, path string) error {
	defer file.Close()
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func syncDir(path string, sync func(*os.File) error) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	return sync(dir)
}

func isDiskFull(err error) bool { return errors.Is(err, unix.ENOSPC) }
