package testdb

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
)

// Sandbox is a temporary folder and the daemons that run in it. Both go away at
// Close, or when this process ends in any way.
type Sandbox struct {
	// Dir belongs to the account that the daemons run as, and is closed to others.
	Dir string

	uid, gid int
	janitor  *exec.Cmd
	faults   bytes.Buffer // the janitor's complaints

	mu      sync.Mutex
	lease   *os.File // nil once closed
	daemons []*Daemon
}

// NewSandbox makes an empty sandbox.
func NewSandbox() (*Sandbox, error) { return newSandbox(os.TempDir()) }

func newSandbox(parent string) (*Sandbox, error) {
	if err := checkNotShort(); err != nil {
		return nil, err
	}
	tmp, err := filepath.Abs(parent)
	if err != nil {
		return nil, err
	}
	s := &Sandbox{Dir: filepath.Join(tmp, "standfast-"+strings.ToLower(rand.Text()[:12]))}
	if s.uid, s.gid, err = daemonAccount(); err != nil {
		return nil, err
	}
	// The janitor comes first, so that the folder is never without one.
	if s.janitor, err = helperCommand(janitorName, s.Dir); err != nil {
		return nil, err
	}
	r, w, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer r.Close()
	s.janitor.Stdin, s.janitor.Stderr, s.lease = r, &s.faults, w
	if err := s.janitor.Start(); err != nil {
		return nil, errors.Join(fmt.Errorf("testdb: start the janitor: %w", err), w.Close())
	}
	if _, err := s.Mkdir("."); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// daemonAccount is the caller's, unless that is root: database servers refuse it.
func daemonAccount() (uid, gid int, err error) {
	if os.Geteuid() != 0 {
		return os.Geteuid(), os.Getegid(), nil
	}
	u, err := user.Lookup("nobody")
	if err != nil {
		return 0, 0, fmt.Errorf("testdb: root needs an account to run servers as: %w", err)
	}
	uid, errU := strconv.Atoi(u.Uid)
	gid, errG := strconv.Atoi(u.Gid)
	return uid, gid, errors.Join(errU, errG)
}

// Mkdir makes a folder in Dir for the daemons, and returns its full path. Its
// parent must exist.
func (s *Sandbox) Mkdir(name string) (string, error) {
	path := filepath.Join(s.Dir, name)
	return path, s.mkdir(path)
}

// WriteFile writes a file in Dir for the daemons, and returns its full path.
func (s *Sandbox) WriteFile(name string, data []byte) (string, error) {
	path := filepath.Join(s.Dir, name)
	return path, s.write(path, data)
}

func (s *Sandbox) mkdir(path string) error {
	if err := os.Mkdir(path, 0o700); err != nil {
		return err
	}
	return os.Lchown(path, s.uid, s.gid)
}

// write replaces path in one step, since a server may be reading it.
func (s *Sandbox) write(path string, data []byte) error {
	next := path + ".new"
	if err := os.WriteFile(next, data, 0o600); err != nil {
		return err
	}
	if err := os.Lchown(next, s.uid, s.gid); err != nil {
		return err
	}
	return os.Rename(next, path)
}

// Run runs a program to its end. A failure's error includes its output.
func (s *Sandbox) Run(ctx context.Context, c Command) error {
	d, err := s.Start(c)
	if err != nil {
		return err
	}
	defer d.Kill()
	return d.Wait(ctx)
}

// Close kills the daemons and removes the folder. It may be called again.
func (s *Sandbox) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.lease == nil {
		return nil
	}
	for _, d := range s.daemons {
		d.Kill()
	}
	err := s.lease.Close()
	s.lease = nil
	if err := errors.Join(err, s.janitor.Wait()); err != nil {
		return fmt.Errorf("testdb: remove %s: %w: %s", s.Dir, err, s.faults.String())
	}
	return nil
}

// removeFolder also frees the shared memory of each PostgreSQL that was killed
// in dir. It would stay until a reboot, and the system has few segments.
func removeFolder(dir string) error {
	_ = filepath.WalkDir(dir, func(path string, e fs.DirEntry, err error) error {
		if err != nil || e.Name() != "postmaster.pid" {
			return nil
		}
		text, _ := os.ReadFile(path)
		var pid, key, id int
		if lines := strings.Split(string(text), "\n"); len(lines) > 6 {
			if _, err := fmt.Sscan(lines[0]+" "+lines[6], &pid, &key, &id); err == nil {
				freeSegment(id, max(pid, -pid)) // negative while initdb runs
			}
		}
		return nil
	})
	return os.RemoveAll(dir)
}

// copyFolder copies src to a new folder with that owner. It leaves the work to cp and chown,
// since Go code under the race detector would take several times as long.
func copyFolder(dst, src string, uid, gid int) error {
	steps := [][]string{{"cp", "-R", src, dst}}
	if os.Geteuid() == 0 {
		steps = append(steps, []string{"chown", "-R", fmt.Sprint(uid, ":", gid), dst})
	}
	for _, step := range steps {
		if out, err := exec.Command(step[0], step[1:]...).CombinedOutput(); err != nil {
			return fmt.Errorf("testdb: %s: %w: %s", step[0], err, out)
		}
	}
	return nil
}
