package spool

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
)

// Former returns the folder in which an earlier release kept the files that now
// belong in dir, or "" if there is none. That release took the "~" of "~/logs" for
// a folder in the working folder.
func Former(dir string) string {
	home, err := os.UserHomeDir()
	if err != nil {
		return ""
	}
	inside, err := filepath.Rel(home, dir)
	if err != nil || !filepath.IsLocal(inside) {
		return ""
	}
	former, err := filepath.Abs(filepath.Join("~", inside))
	if err != nil {
		return ""
	}
	info, err := os.Stat(former)
	if err != nil {
		return ""
	}
	if present, err := os.Stat(dir); err == nil && os.SameFile(info, present) {
		return ""
	}
	return former
}

// adoptFormer moves the files of the former folder into this one, but for those
// that a process still holds.
func (f *Folder) adoptFormer() (err error) {
	if f.former == nil {
		return nil
	}
	for from, to := range map[string]string{Failed: Failed, Replayed: Failed, Rejected: Rejected, Damaged: Damaged} {
		names, listErr := List(f.former.path, from)
		err = errors.Join(err, listErr)
		for _, name := range names {
			if !f.copied[name] {
				err = errors.Join(err, f.adopt(name, to))
			}
		}
	}
	if err != nil {
		return fmt.Errorf("move the files of %s: %w", f.former.path, err)
	}
	return nil
}

// adopt copies, as the folders may be on two disks. A crash before the removal
// leaves the file twice, which does no harm: no entry is stored twice.
func (f *Folder) adopt(name, prefix string) error {
	claim, err := f.former.Claim(name)
	if errors.Is(err, ErrTaken) {
		return nil
	} else if err != nil {
		return err
	}
	out, err := f.create(prefix)
	if err != nil {
		claim.file.Close()
		return err
	}
	if _, err = io.Copy(out, claim.file); err == nil {
		err = f.sync(out)
	}
	if err != nil {
		claim.file.Close()
		return errors.Join(err, remove(out, out.Name()))
	}
	out.Close()
	if err = claim.Remove(); err != nil {
		f.copied[name] = true
	}
	return err
}
