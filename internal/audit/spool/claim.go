package spool

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"
)

// ErrTaken is returned by Claim for a file that is in use, or already gone.
var ErrTaken = errors.New("the file is in use")

// quietFor is how long a rotated file must stand still to count as complete.
const quietFor = 2 * time.Second

// Claim is the sole right to a FailedAudit file that nobody writes any more.
// It ends with Release or Remove.
type Claim struct {
	// Size is the size of the file's text.
	Size int64
	// Unreadable is why a compressed file has no more than Size bytes of text. Such
	// a file must not be removed.
	Unreadable error

	folder *Folder
	file   *os.File
	info   fs.FileInfo // at the time of the claim
	prefix string      // of its present name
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
	rest := withoutPrefix(name)
	c := &Claim{
		Size: info.Size(), folder: f, file: file, info: info, prefix: strings.TrimSuffix(name, rest), suffix: rest,
		aside: map[string]appendFile{},
	}
	if packingOf(file) != nil {
		c.Size, c.Unreadable = io.Copy(io.Discard, Content(file, 0))
	}
	return c, nil
}

func withoutPrefix(name string) string {
	_, rest, _ := strings.Cut(name, "_")
	return rest
}

// Continues reports whether c is of the same file as an earlier claim, unchanged.
func (c *Claim) Continues(earlier *Claim) bool {
	return os.SameFile(c.info, earlier.info) && c.Size == earlier.Size
}

// AwaitQuiet waits until a rotated file has not been written for a moment. The
// program that makes it takes no lock, and may be in the middle of its copy.
func (c *Claim) AwaitQuiet(ctx context.Context) error {
	if wait := min(quietFor, quietFor-time.Since(c.info.ModTime())); IsRotated(c.suffix) && wait > 0 {
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// Recover renames the ReplayedAudit files of dead processes back to FailedAudit.
// Their resend window may not have ended, so they are replayed again. It also
// takes over what is left in the [Former] folder. Calls must not overlap.
func (f *Folder) Recover() error {
	names, err := List(f.path, Replayed)
	err = errors.Join(err, f.adoptFormer())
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
	if prefix == c.prefix || !isAt(c.file, c.path(c.prefix)) {
		return
	}
	suffix := c.suffix
	if _, err := os.Lstat(c.path(prefix)); err == nil {
		suffix = newSuffix() // rotation uses a name again
	}
	if os.Rename(c.path(c.prefix), filepath.Join(c.folder.path, prefix+suffix)) == nil {
		c.prefix, c.suffix = prefix, suffix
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
	return NewReader(io.LimitReader(Content(c.file, offset), c.Size-offset), offset)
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
	return c.setAside(Damaged, io.LimitReader(Content(c.file, line.Start), line.End-line.Start))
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
// power cut is only replayed again. A file that another program has changed or
// renamed since the claim is released instead.
func (c *Claim) Remove() error {
	info, err := c.file.Stat()
	if err != nil || info.Size() != c.info.Size() || !isAt(c.file, c.path(c.prefix)) {
		c.Release()
		return err
	}
	c.closeAside()
	markReplayed(c.file)
	c.folder.diskMu.Lock()
	c.folder.guard.replayed(info)
	c.folder.diskMu.Unlock()
	return remove(c.file, c.path(c.prefix))
}
