package spool

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// probeSize is the room that a folder must have to count as usable.
const probeSize = 4 << 10

// Probe returns why an entry could not be appended in the folder now, or nil. It
// leaves nothing behind, and does not make a missing folder. Zero is no cap.
func Probe(path string, limit int64) error {
	path, err := filepath.Abs(path)
	if err != nil {
		return err
	}
	used, err := usage(path)
	if err == nil {
		err = tryWrite(nearestExisting(path))
	}
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err // the probe's name is random, and of no use to anybody
	}
	switch {
	case err != nil:
		return fmt.Errorf("cannot write to the folder %s: %w", path, err)
	case limit > 0 && used+probeSize > limit:
		return capError(path, used, limit)
	}
	return nil
}

// Probe calls the function of that name for the folder.
func (f *Folder) Probe() error { return Probe(f.path, f.limits.Folder) }

func capError(path string, used, limit int64) error {
	return fmt.Errorf("%w: %s holds %d of %d bytes", ErrCap, path, used, limit)
}

// nearestExisting returns dir, or the folder in which making it would begin.
func nearestExisting(dir string) string {
	for {
		if _, err := os.Lstat(dir); !errors.Is(err, fs.ErrNotExist) || dir == filepath.Dir(dir) {
			return dir
		}
		dir = filepath.Dir(dir)
	}
}

func tryWrite(dir string) error {
	file, err := os.CreateTemp(dir, ".standfast-probe-")
	if err != nil {
		return err
	}
	// The name goes first, so that a crash leaves nothing. Windows refuses that.
	if os.Remove(file.Name()) != nil {
		defer os.Remove(file.Name())
	}
	_, err = file.Write(make([]byte, probeSize))
	return errors.Join(err, file.Close())
}
