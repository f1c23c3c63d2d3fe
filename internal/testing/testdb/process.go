package testdb

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"time"
)

// descendants lists the processes below root, parents first. A process group
// would not do: each PostgreSQL backend leaves its parent's.
func descendants(root int) ([]int, error) {
	children, err := childrenByParent()
	if err != nil {
		return nil, err
	}
	found := slices.Clone(children[root])
	for i := 0; i < len(found); i++ {
		found = append(found, children[found[i]]...)
	}
	return found, nil
}

func signalDescendants(root int, sig syscall.Signal) error {
	pids, err := descendants(root)
	for _, pid := range pids {
		err = errors.Join(err, signalProcess(pid, sig))
	}
	return err
}

func signalProcess(pid int, sig syscall.Signal) error {
	if err := syscall.Kill(pid, sig); err != nil && !errors.Is(err, syscall.ESRCH) {
		return fmt.Errorf("signal process %d: %w", pid, err)
	}
	return nil
}

// stopDescendants returns once every process below root is stopped. A stopped
// process cannot fork, so a list is complete if all in it were already stopped
// before it was made.
func stopDescendants(root int, limit time.Duration) error {
	deadline := time.Now().Add(limit)
	stopped := map[int]bool{}
	for {
		pids, err := descendants(root)
		if err != nil {
			return err
		}
		pids = slices.DeleteFunc(pids, func(pid int) bool { return stopped[pid] })
		if len(pids) == 0 {
			return nil
		}
		for _, pid := range pids {
			if err := signalProcess(pid, syscall.SIGSTOP); err != nil {
				return err
			}
		}
		for _, pid := range pids {
			for !halted(pid) {
				if time.Now().After(deadline) {
					return fmt.Errorf("process %d did not stop within %s", pid, limit)
				}
				time.Sleep(time.Millisecond)
			}
			stopped[pid] = true
		}
	}
}
