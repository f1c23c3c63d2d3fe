package spool

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
)

const (
	// maxGuarded bounds the open descriptors. The newest files are guarded.
	maxGuarded = 256
	// maxRecent bounds the memory for the lines that were written last.
	maxRecent = 16 << 20
)

// guardedFile is a file whose entries still wait, and which another program, such
// as log rotation, may take away. An open descriptor keeps the content of a file
// that is moved or deleted. Only memory keeps that of one that is truncated.
type guardedFile struct {
	file *os.File // holds no lock
	id   fs.FileInfo
	name string
	size int64 // bytes that it must have
	cut  bool  // its writer found it truncated, and it may have grown again since
	// recent are the last writes, each of whole lines.
	recent [][]byte
}

// guard is the files that this process wrote, or found at its start. Folder.diskMu
// protects it.
type guard struct {
	files  []*guardedFile // oldest first
	recent int64          // bytes in all
}

// add guards the file at path. It returns nil for one that cannot be opened.
func (g *guard) add(path string) *guardedFile {
	if !canGuard {
		return nil
	}
	file, err := os.Open(path)
	if err != nil {
		return nil
	}
	info, err := file.Stat()
	if err != nil {
		file.Close()
		return nil
	}
	if len(g.files) == maxGuarded {
		g.drop(g.files[0])
	}
	w := &guardedFile{file: file, id: info, name: filepath.Base(path), size: info.Size()}
	g.files = append(g.files, w)
	return w
}

func (g *guard) drop(w *guardedFile) {
	w.file.Close()
	g.recent -= totalSize(w.recent)
	w.recent = nil
	g.files = slices.DeleteFunc(g.files, func(other *guardedFile) bool { return other == w })
}

// remember keeps data as the end of w, and forgets the oldest to make room.
func (g *guard) remember(w *guardedFile, data []byte) {
	w.recent, g.recent = append(w.recent, data), g.recent+int64(len(data))
	for _, old := range g.files {
		for g.recent > maxRecent && len(old.recent) > 0 {
			g.recent -= int64(len(old.recent[0]))
			old.recent[0] = nil
			old.recent = old.recent[1:]
		}
	}
}

// replayed stops guarding a file that was removed after its replay, unless it
// had been truncated before that.
func (g *guard) replayed(info fs.FileInfo) {
	for _, w := range g.files {
		if os.SameFile(w.id, info) && !w.truncated(info) {
			g.drop(w)
			return
		}
	}
}

func (w *guardedFile) truncated(now fs.FileInfo) bool { return w.cut || now.Size() < w.size }

func totalSize(parts [][]byte) (size int64) {
	for _, part := range parts {
		size += int64(len(part))
	}
	return size
}

// Incident is something that another program did to a file.
type Incident struct {
	File string
	// What says what happened, and what has become of the entries.
	What string
}

// Repair looks for guarded files that were renamed, moved away, deleted or
// truncated, and writes again the entries that replay would no longer find. After
// an error, the next call tries again.
func (f *Folder) Repair() (incidents []Incident, err error) {
	f.diskMu.Lock()
	defer f.diskMu.Unlock()
	for _, w := range slices.Clone(f.guard.files) {
		name := w.name
		what, repairErr := f.repair(w)
		if repairErr != nil {
			err = errors.Join(err, fmt.Errorf("%s was removed or truncated, and its entries could not be written again: %w", name, repairErr))
		} else if what != "" {
			incidents = append(incidents, Incident{name, what})
		}
	}
	return incidents, err
}

func (f *Folder) repair(w *guardedFile) (what string, err error) {
	// Look for the name first. A replay marks the file before it removes the name.
	name := f.locate(w)
	info, err := w.file.Stat()
	switch {
	case err != nil:
		return "", err
	case w.truncated(info):
		what = "it was truncated; its entries were written to a new file"
		if forgotten := w.size - totalSize(w.recent); forgotten > 0 {
			what = fmt.Sprintf("it was truncated; the entries in its first %d bytes may be lost, unless a copy is put in the folder", forgotten)
		}
		return what, f.rewrite(w, bytes.NewReader(bytes.Join(w.recent, nil)))
	case name == "" && (isMarkedReplayed(info) || info.Size() == 0):
		f.guard.drop(w)
	case name == "":
		return "it was deleted or moved away; its entries were written to a new file",
			f.rewrite(w, io.NewSectionReader(w.file, 0, info.Size()))
	case name != w.name:
		byReplay := withoutPrefix(name) == withoutPrefix(w.name)
		if w.name = name; IsRotated(name) && !byReplay {
			return "it was renamed to " + name + ", and will be replayed under that name", nil
		}
	}
	return "", nil
}

// locate returns the name under which replay finds w, or "".
func (f *Folder) locate(w *guardedFile) string {
	matches := func(name string) bool {
		info, err := os.Stat(filepath.Join(f.path, name))
		return err == nil && os.SameFile(info, w.id)
	}
	if matches(w.name) {
		return w.name
	}
	for range 2 { // a rename during one search can hide it
		names, _ := List(f.path, Failed, Replayed) // replay finds nothing in an unreadable folder either
		if i := slices.IndexFunc(names, matches); i >= 0 {
			return names[i]
		}
	}
	return ""
}

// rewrite syncs content to a new file, which is guarded in place of w. It ignores
// the cap, as these entries have been acknowledged.
func (f *Folder) rewrite(w *guardedFile, content io.Reader) error {
	if f.out.guarded == w {
		f.seal()
	}
	file, err := f.create(Failed)
	if err != nil {
		return err
	}
	size, err := io.Copy(file, content)
	if err == nil {
		err = f.sync(file)
	}
	if err != nil {
		return errors.Join(err, remove(file, file.Name()))
	}
	defer appendFile{file, size}.close()
	recent := w.recent
	f.guard.drop(w)
	if size == 0 {
		return nil
	}
	if next := f.guard.add(file.Name()); next != nil {
		for _, data := range recent {
			f.guard.remember(next, data)
		}
	}
	return nil
}

// Close seals the folder, and ends the guarding of its files.
func (f *Folder) Close() {
	f.diskMu.Lock()
	defer f.diskMu.Unlock()
	f.seal()
	for len(f.guard.files) > 0 {
		f.guard.drop(f.guard.files[0])
	}
}
