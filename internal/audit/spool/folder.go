// Package spool keeps the FailedAudit files: audit entries that wait on disk
// for their database.
//
// A Folder appends to one file at a time, and holds a lock on it. Once that
// file is sealed, or its process dies, nobody appends to it again. Any process
// may then Claim it, read it and remove it. The system drops the locks of a dead
// process, so processes that share a folder need no other agreement.
//
// Other programs, log rotation above all, know nothing of these locks. So a file
// is still replayed when it has been renamed or compressed, and a Folder writes
// again what is deleted or truncated while it is open.
package spool

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"
)

// The prefixes of the files' names. All end in ".log", until they are rotated.
const (
	Failed   = "FailedAudit_"   // entries that wait
	Replayed = "ReplayedAudit_" // entries in the table that a failover could still lose
	Rejected = "RejectedAudit_" // entries that the database refused, in the same format
	Damaged  = "DamagedAudit_"  // lines that could not be read, byte for byte
)

// Limits bounds the files.
type Limits struct {
	// File is the size at which the next file is begun.
	File int64
	// Folder caps all the package's files together. Zero is no cap.
	Folder int64
}

// Folder is one process's use of a folder. It is safe for concurrent use.
type Folder struct {
	path   string
	limits Limits
	sync   func(*os.File) error

	// Only Open and Recover use these.
	former *Folder         // see Former; nil if there is none
	copied map[string]bool // its files that are adopted, but could not be removed

	queueMu sync.Mutex // guards next; never held during I/O
	next    *commitGroup

	diskMu sync.Mutex // guards out and guard; held during I/O
	out    activeFile
	guard  guard

	countsMu sync.Mutex                      // guards counts; held during I/O
	counts   map[string]map[string]lineCount // by prefix and name
}

// Open makes the folder if it is missing, and proves that it can be written.
// Close must follow.
func Open(path string, limits Limits) (*Folder, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	f := &Folder{path: path, limits: limits, sync: (*os.File).Sync, counts: map[string]map[string]lineCount{}}
	probe, err := f.create(Failed)
	switch {
	case isDiskFull(err):
		// A full disk must not stop the replay that would make room.
	case err != nil:
		return nil, fmt.Errorf("cannot write to the folder %s: %w", path, err)
	default:
		if err := remove(probe, probe.Name()); err != nil {
			return nil, err
		}
	}
	if former := Former(path); former != "" {
		f.former, f.copied = &Folder{path: former}, map[string]bool{}
		_ = f.adoptFormer() // Recover tries again, and reports the error
	}
	names, _ := List(path, Failed, Replayed) // replay reports the error
	for _, name := range names {
		f.guard.add(filepath.Join(path, name))
	}
	return f, nil
}

// Path returns the folder's absolute path.
func (f *Folder) Path() string { return f.path }

// List returns the names of the files in dir that have one of the prefixes,
// the oldest of each kind first. Rotated files are among them.
func List(dir string, prefixes ...string) ([]string, error) {
	all, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var names []string
	for _, file := range all {
		for _, prefix := range prefixes {
			if name := file.Name(); file.Type().IsRegular() && strings.HasPrefix(name, prefix) && strings.Contains(name, ".log") {
				names = append(names, name)
			}
		}
	}
	return names, nil
}

// IsRotated reports whether a name from List was given by another program, as
// with ".log.1" or ".log-20260301.gz".
func IsRotated(name string) bool { return !strings.HasSuffix(name, ".log") }

// usage returns the size of all the package's files in the folder.
func usage(dir string) (int64, error) {
	names, err := List(dir, Failed, Replayed, Rejected, Damaged)
	var total int64
	for _, name := range names {
		if info, err := os.Stat(filepath.Join(dir, name)); err == nil {
			total += info.Size()
		}
	}
	return total, err
}

// makeDir makes dir and its parents, so that they survive a power cut.
func makeDir(dir string) error {
	parent := filepath.Dir(dir)
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) || parent == dir {
		return err
	}
	if err := makeDir(parent); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return syncDir(parent, (*os.File).Sync)
}

// stillLinked reports whether file is still found under its name.
func stillLinked(file *os.File) bool { return isAt(file, file.Name()) }

// isAt reports whether path leads to file.
func isAt(file *os.File, path string) bool {
	held, err := file.Stat()
	if err != nil {
		return false
	}
	named, err := os.Stat(path)
	return err == nil && os.SameFile(held, named)
}
