package spool

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// Backlog counts the lines in the FailedAudit files of all processes.
func (f *Folder) Backlog() (int64, error) { return f.Count(Failed) }

// Count counts the lines in the files with a prefix. It reads only what is new
// since the last call. With an error, it has counted what it could read, and at
// least one line for each file that it could not.
func (f *Folder) Count(prefix string) (int64, error) {
	f.countsMu.Lock()
	defer f.countsMu.Unlock()
	names, err := List(f.path, prefix)
	counts := make(map[string]lineCount, len(names))
	var total int64
	for _, name := range names {
		c := f.counts[prefix][name].update(filepath.Join(f.path, name))
		if errors.Is(c.err, fs.ErrNotExist) {
			continue
		}
		counts[name] = c
		total += c.lines
		// Elsewhere, an unfinished line was never acknowledged.
		endsInDamage := prefix == Damaged && c.unfinished
		if endsInDamage || c.err != nil && c.lines == 0 {
			total++
		}
		err = errors.Join(err, c.err)
	}
	f.counts[prefix] = counts
	return total, err
}

// lineCount is how many lines the first size bytes of a file's text hold.
type lineCount struct {
	file        fs.FileInfo // when it was counted; nil if it could not be opened
	size, lines int64
	unfinished  bool // text follows the last line ending
	err         error
}

func (c lineCount) update(path string) lineCount {
	info, err := os.Stat(path)
	if err != nil {
		return lineCount{err: err}
	}
	same := c.file != nil && os.SameFile(c.file, info)
	if same && info.Size() == c.file.Size() {
		return c
	}
	if !same || c.err != nil || info.Size() < c.file.Size() {
		c = lineCount{}
	}
	file, err := os.Open(path)
	if err != nil {
		return lineCount{err: err}
	}
	defer file.Close()
	c.file = info
	_, err = io.Copy(&c, Content(file, c.size))
	c.err = err
	return c
}

func (c *lineCount) Write(data []byte) (int, error) {
	c.size += int64(len(data))
	c.lines += int64(bytes.Count(data, []byte("\n")))
	c.unfinished = !bytes.HasSuffix(data, []byte("\n"))
	return len(data), nil
}
