package auditlog

import (
	"bytes"
	"compress/gzip"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/internal/audit/spool"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

func copyTo(path, target string, compress bool) error {
	data, err := os.ReadFile(path)
	if compress {
		var packed bytes.Buffer
		w := gzip.NewWriter(&packed)
		_, writeErr := w.Write(data)
		err = errors.Join(err, writeErr, w.Close())
		data = packed.Bytes()
	}
	return errors.Join(err, os.WriteFile(target, data, 0o600))
}

// rotations leave the entries in the folder.
var rotations = map[string]func(path string) error{
	"rename": func(path string) error { return os.Rename(path, path+".1") },
	"create": func(path string) error {
		return errors.Join(os.Rename(path, path+"-20260301"), os.WriteFile(path, nil, 0o600))
	},
	"copytruncate": func(path string) error { return errors.Join(copyTo(path, path+".1", false), os.Truncate(path, 0)) },
	"compress":     func(path string) error { return errors.Join(copyTo(path, path+".1.gz", true), os.Remove(path)) },
}

// removals do not.
var removals = map[string]func(path string) error{
	"delete":   os.Remove,
	"truncate": func(path string) error { return os.Truncate(path, 0) },
	"olddir": func(path string) error {
		old := filepath.Join(filepath.Dir(path), "old")
		return errors.Join(os.Mkdir(old, 0o700), os.Rename(path, filepath.Join(old, filepath.Base(path))))
	},
}

// spoolAndChange writes entries to a new folder, and has change work on their file.
func (s *site) spoolAndChange(stopFirst bool, change func(string) error) (v *service, name string) {
	s.cfg.Audit.FailedDir, s.cfg.Audit.Replay = s.TempDir(), new(false)
	v = s.open()
	v.writeMany(ended(), 20)
	if stopFirst {
		v.stop()
	}
	path := s.files(spool.Failed)[0]
	require.NoError(s, change(path))
	return v, filepath.Base(path)
}

func TestFilesThatAreTakenFromARunningService(t *testing.T) {
	onBoth(t, testdb.Options{}, func(s *site) {
		var services []*service
		for _, changes := range []map[string]func(string) error{rotations, removals} {
			for kind, change := range changes {
				for _, more := range []int{0, 30} {
					v, name := s.spoolAndChange(false, change)
					v.writeMany(ended(), more)
					v.stop()
					require.Regexp(s, "level=ERROR .*file="+name, s.said.String(), kind)
					s.cfg.Audit.Replay = new(true)
					services = append(services, s.open())
				}
			}
		}
		for _, v := range services {
			s.settle(v, 0)
			require.Zero(s, v.Stats().SetAside)
		}
	})
}

func TestFilesThatWereRotatedBeforeTheStart(t *testing.T) {
	onBoth(t, testdb.Options{}, func(s *site) {
		var services []*service
		for kind, change := range rotations {
			_, name := s.spoolAndChange(true, change)
			require.Equal(s, audit.Stats{Backlog: 20}, s.open().Stats(), kind)
			require.Regexp(s, "level=ERROR .*file="+name, s.said.String(), kind)
			s.cfg.Audit.Replay = new(true)
			services = append(services, s.open())
		}
		for _, v := range services {
			s.settle(v, 0)
		}
	})
}
