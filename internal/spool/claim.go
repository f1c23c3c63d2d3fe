package spool

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// ErrTaken is returned by Claim for a file that is in use, or already gone.
var ErrTaken = errors.New("the file is in use")

// Claim is the sole right to a FailedAudit file that nobody writes any more.
// It ends with Release or Remove.
type Claim struct {
	// Size is the size of the file.
	Size int64

	folder *Folder
	file   *os.File
	prefix string // of its present name
	suffix string
	aside  map[string]appendFile // by prefix
}

// Claim takes the file of that name, without waiting.
func (f *Folder) Claim(name string) (*Claim, error) {
	// NFS grants an exclusive lock only on a file that is open for writing.
	file, err := os.OpenFile(filepath.Join(f.path, name), os.O_RDWR, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, ErrTaken
	} else if err != nil {
		return nil, err
	}
	locked, err := tryLock(file)
	if err == nil && (!locked || !stillLinked(file)) {
		err = ErrTaken
	}
	var info fs.FileInfo
	if err == nil {
		info, err = file.Stat()
	}
	if err != nil {
		file.Close()
		return nil, err
	}
	_, rest, _ := strings.Cut(name, "_")
	return &Claim{
		Size: info.Size(), folder: f, file: file, prefix: strings.TrimSuffix(name, rest), suffix: rest,
		aside: map[string]appendFile{},
	}, nil
}

// Recover renames the ReplayedAudit files of dead processes back to FailedAudit.
// Their resend window may not have ended, so they are replayed again.
func (f *Folder) Recover() error {
	names, err := List(f.path, Replayed)
	for _, name := range names {
		claim, claimErr := f.Claim(name)
		if claimErr == nil {
			claim.Release()
		} else if !errors.Is(claimErr, ErrTaken) {
			err = errors.Join(err, claimErr)
		}
	}
	return err
}

func (c *Claim) path(prefix string) string { return filepath.Join(c.folder.path, prefix+c.suffix) }

// rename changes the file's prefix. A failure or a power cut does no harm: an
// unlocked file is replayed under either name.
func (c *Claim) rename(prefix string) {
	if prefix != c.prefix && os.Rename(c.path(c.prefix), c.path(prefix)) == nil {
		c.prefix = prefix
	}
}

// Keep makes it a ReplayedAudit file, which is in no process's backlog, for as
// long as the claim lasts.
func (c *Claim) Keep() {
	c.closeAside()
	c.rename(Replayed)
}

// Read returns the lines from offset on.
func (c *Claim) Read(offset int64) *Reader {
	return NewReader(io.NewSectionReader(c.file, offset, c.Size-offset), offset)
}

// Reject syncs records to this claim's RejectedAudit file, and returns its path.
func (c *Claim) Reject(records ...Record) (string, error) {
	data, err := encode(records)
	if err != nil {
		return "", err
	}
	return c.setAside(Rejected, bytes.NewReader(data))
}

// KeepDamaged syncs a line to this claim's DamagedAudit file, and returns its path.
func (c *Claim) KeepDamaged(line Line) (string, error) {
	return c.setAside(Damaged, io.NewSectionReader(c.file, line.Start, line.End-line.Start))
}

// setAside appends data to this claim's file with that prefix. It ignores the
// cap, which would stop the replay that frees space. The file has a unique name,
// so an operator who renames it to FailedAudit overwrites nothing. It is locked,
// so it is not replayed and removed while it is still written.
func (c *Claim) setAside(prefix string, data io.Reader) (path string, err error) {
	out := c.aside[prefix]
	if out.file == nil {
		if out.file, err = c.folder.create(prefix); err != nil {
			return "", err
		}
	}
	size, err := io.Copy(out.file, data)
	if err == nil {
		err = c.folder.sync(out.file)
	}
	if err != nil {
		delete(c.aside, prefix)
		err = errors.Join(err, out.file.Truncate(out.size))
		out.close()
		return "", err
	}
	out.size += size
	c.aside[prefix] = out
	return out.file.Name(), nil
}

func (c *Claim) closeAside() {
	for _, out := range c.aside {
		out.close()
	}
	clear(c.aside)
}

// Release leaves the file, as a FailedAudit file, for a later claim.
func (c *Claim) Release() {
	c.closeAside()
	c.rename(Failed)
	c.file.Close()
}

// Remove deletes the file. That needs no fsync: a file that returns after a
// power cut is only replayed again.
func (c *Claim) Remove() error {
	c.closeAside()
	return remove(c.file, c.path(c.prefix))
}
