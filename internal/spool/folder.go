// Package spool keeps the FailedAudit files: audit entries that wait on disk
// for their database.
//
// A Folder appends to one file at a time, and holds a lock on it. Once that
// file is sealed, or its process dies, nobody appends to it again. Any process
// may then Claim it, read it and remove it. The system drops the locks of a dead
// process, so processes that share a folder need no other agreement.
package spool

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
)

// The prefixes of the files' names. All end in ".log".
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

	queueMu sync.Mutex // guards next; never held during I/O
	next    *commitGroup

	diskMu sync.Mutex // guards out; held during I/O
	out    activeFile

	countsMu sync.Mutex // guards counts; held during I/O
	counts   map[string]lineCount
}

// Open makes the folder if it is missing, and proves that it can be written.
func Open(path string, limits Limits) (*Folder, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	f := &Folder{path: path, limits: limits, sync: (*os.File).Sync}
	probe, err := f.create(Failed)
	switch {
	case errors.Is(err, syscall.ENOSPC):
		// A full disk must not stop the replay that would make room.
	case err != nil:
		return nil, fmt.Errorf("cannot write to the folder %s: %w", path, err)
	default:
		if err := remove(probe, probe.Name()); err != nil {
			return nil, err
		}
	}
	return f, nil
}

// Path returns the folder's absolute path.
func (f *Folder) Path() string { return f.path }

// List returns the names of the files in dir that have one of the prefixes,
// the oldest of each kind first.
func List(dir string, prefixes ...string) ([]string, error) {
	all, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var names []string
	for _, file := range all {
		for _, prefix := range prefixes {
			if name := file.Name(); file.Type().IsRegular() && strings.HasPrefix(name, prefix) && strings.HasSuffix(name, ".log") {
				names = append(names, name)
			}
		}
	}
	return names, nil
}

// lineCount is how many lines the first size bytes of a file hold.
type lineCount struct{ size, lines int64 }

// Backlog counts the lines in the FailedAudit files of all processes. It reads
// only what is new since the last call. With an error, it has counted what it
// could read.
func (f *Folder) Backlog() (int64, error) {
	f.countsMu.Lock()
	defer f.countsMu.Unlock()
	names, err := List(f.path, Failed)
	counts := make(map[string]lineCount, len(names))
	var total int64
	for _, name := range names {
		c, countErr := f.counts[name].update(filepath.Join(f.path, name))
		if errors.Is(countErr, fs.ErrNotExist) {
			continue
		}
		err = errors.Join(err, countErr)
		counts[name] = c
		total += c.lines
	}
	f.counts = counts
	return total, err
}

func (c lineCount) update(path string) (lineCount, error) {
	info, err := os.Stat(path)
	if err != nil || info.Size() == c.size {
		return c, err
	}
	if info.Size() < c.size {
		c = lineCount{}
	}
	file, err := os.Open(path)
	if err != nil {
		return c, err
	}
	defer file.Close()
	_, err = io.Copy(&c, io.NewSectionReader(file, c.size, math.MaxInt64))
	return c, err
}

func (c *lineCount) Write(data []byte) (int, error) {
	c.size += int64(len(data))
	c.lines += int64(bytes.Count(data, []byte("\n")))
	return len(data), nil
}

// usage returns the size of all the package's files in the folder.
func (f *Folder) usage() (int64, error) {
	names, err := List(f.path, Failed, Replayed, Rejected, Damaged)
	var total int64
	for _, name := range names {
		if info, err := os.Stat(filepath.Join(f.path, name)); err == nil {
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
func stillLinked(file *os.File) bool {
	held, err := file.Stat()
	if err != nil {
		return false
	}
	named, err := os.Stat(file.Name())
	return err == nil && os.SameFile(held, named)
}
