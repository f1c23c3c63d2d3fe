package spool

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// ErrCap is returned by Append when the records do not fit under Limits.Folder.
var ErrCap = errors.New("the folder has reached its cap")

// measureEvery is how long other processes' writes may go unnoticed by the cap.
const measureEvery = 100 * time.Millisecond

// commitGroup is the callers who share one write and one fsync.
type commitGroup struct {
	parts [][]byte
	errs  []error // by part; read after done
	done  chan struct{}
}

// appendFile is a locked file that is appended to.
type appendFile struct {
	file *os.File // nil between files
	size int64    // bytes written and synced
}

// close closes the file, and removes it if it is empty.
func (g appendFile) close() {
	switch {
	case g.file == nil:
	case g.size == 0:
		_ = remove(g.file, g.file.Name()) // an empty file that stays does no harm
	default:
		g.file.Close()
	}
}

// activeFile is the FailedAudit file that is being written.
type activeFile struct {
	appendFile
	guarded  *guardedFile // may be nil
	used     int64        // by the whole folder
	measured time.Time
	buffer   []byte
}

// Append returns nil once the records, and their file's name, are synced to
// disk. Callers who arrive during an fsync share the next one.
func (f *Folder) Append(records ...Record) error {
	data, err := encode(records)
	if err != nil {
		return err
	}
	f.queueMu.Lock()
	if f.next == nil {
		f.next = &commitGroup{done: make(chan struct{})}
	}
	g := f.next
	place := len(g.parts)
	g.parts = append(g.parts, data)
	f.queueMu.Unlock()

	if place == 0 {
		f.writeGroup(g)
	}
	<-g.done
	return g.errs[place]
}

// writeGroup waits for the previous write to end, and then writes and syncs the
// records of all callers who have joined g.
func (f *Folder) writeGroup(g *commitGroup) {
	f.diskMu.Lock()
	defer f.diskMu.Unlock()
	defer close(g.done)
	f.queueMu.Lock()
	f.next = nil
	f.queueMu.Unlock()

	g.errs = make([]error, len(g.parts))
	data := f.out.buffer[:0]
	began := time.Now()
	for i, part := range g.parts {
		if g.errs[i] = f.checkCap(int64(len(data)+len(part)), began); g.errs[i] == nil {
			data = append(data, part...)
		}
	}
	if len(data) == 0 {
		return
	}
	if cap(data) <= 1<<20 {
		f.out.buffer = data
	}
	hadFile := f.out.file != nil
	err := f.write(data)
	if err != nil && hadFile {
		err = f.write(data) // the fault may have been that file's alone
	}
	for i := range g.errs {
		if g.errs[i] == nil {
			g.errs[i] = err
		}
	}
}

// checkCap returns ErrCap if size more bytes would pass the cap. It uses a cached
// folder size, but measures afresh before it refuses.
func (f *Folder) checkCap(size int64, began time.Time) error {
	if f.limits.Folder == 0 {
		return nil
	}
	out := &f.out
	full := func() bool { return out.used+size > f.limits.Folder }
	stale := began.Sub(out.measured) > measureEvery
	justMeasured := out.measured.Equal(began)
	if stale || full() && !justMeasured {
		used, err := usage(f.path)
		if err != nil {
			return err
		}
		out.used, out.measured = used, began
	}
	if full() {
		return capError(f.path, out.used, f.limits.Folder)
	}
	return nil
}

// write appends and syncs data. After any failure it stops using the file: once
// an fsync has failed, a later one can report success for pages that the kernel
// has dropped.
func (f *Folder) write(data []byte) (err error) {
	out := &f.out
	if out.size+int64(len(data)) > f.limits.File {
		f.seal()
	}
	if out.file == nil {
		if out.file, err = f.create(Failed); err != nil {
			return err
		}
		out.guarded = f.guard.add(out.file.Name())
	}
	if _, err = out.file.Write(data); err == nil {
		err = f.sync(out.file)
	}
	if err == nil {
		err = out.checkIntact(out.size + int64(len(data)))
	}
	if err != nil {
		// What stays if this fails is harmless: a torn line, or entries that
		// reach the table although their callers got an error.
		if info, err := out.file.Stat(); err == nil && info.Size() > out.size {
			_ = out.file.Truncate(out.size)
		}
		f.seal()
		return err
	}
	out.size += int64(len(data))
	out.used += int64(len(data))
	if out.guarded != nil {
		out.guarded.size = out.size
		f.guard.remember(out.guarded, bytes.Clone(data))
	}
	return nil
}

// checkIntact returns an error if another program has taken the file away, or has
// left it shorter than size.
func (a *activeFile) checkIntact(size int64) error {
	info, err := a.file.Stat()
	switch {
	case err != nil:
		return err
	case info.Size() < size:
		if a.guarded != nil {
			a.guarded.cut = true
		}
		return fmt.Errorf("%s was truncated while in use", a.file.Name())
	case !stillLinked(a.file):
		return fmt.Errorf("%s was moved or removed while in use", a.file.Name())
	}
	return nil
}

// create returns a new, locked file whose name is on disk.
func (f *Folder) create(prefix string) (*os.File, error) {
	if err := makeDir(f.path); err != nil {
		return nil, err
	}
	for range 10 {
		name := filepath.Join(f.path, prefix+newSuffix())
		file, err := os.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_EXCL|appendFlag, 0o600)
		if err != nil {
			return nil, err
		}
		locked, err := tryLock(file)
		if err == nil && (!locked || !stillLinked(file)) {
			file.Close() // another process claimed it first, as an abandoned empty file
			continue
		}
		if err == nil {
			err = syncDir(f.path, f.sync)
		}
		if err != nil {
			return nil, errors.Join(err, remove(file, file.Name()))
		}
		return file, nil
	}
	return nil, fmt.Errorf("new files in %s keep being taken away", f.path)
}

// stampLayout is how the time in a file's name starts.
const stampLayout = "20060102_150405"

// Created returns the time in the name of a FailedAudit file, or zero if it has none.
func Created(name string) time.Time {
	stamp := strings.TrimPrefix(name, Failed)
	created, _ := time.Parse(stampLayout, stamp[:min(len(stamp), len(stampLayout))])
	return created
}

// newSuffix returns what follows the prefix in a new name.
func newSuffix() string {
	stamp := strings.Replace(time.Now().UTC().Format(stampLayout+".000000"), ".", "_", 1)
	return stamp + "_" + rand.Text()[:8] + ".log"
}

// Seal ends the file that is being written, so that it can be claimed. A later
// Append begins another.
func (f *Folder) Seal() {
	f.diskMu.Lock()
	defer f.diskMu.Unlock()
	f.seal()
}

func (f *Folder) seal() {
	if f.out.size == 0 && f.out.guarded != nil {
		f.guard.drop(f.out.guarded)
	}
	f.out.close()
	f.out.appendFile, f.out.guarded = appendFile{}, nil
}
