//go:build !linux

package testdb

import (
	"fmt"
	"os/exec"
	"strconv"
	"strings"
)

// adoptOrphans does nothing: only Linux can keep hold of a detached process.
func adoptOrphans() error { return nil }

func childrenByParent() (map[int][]int, error) {
	ps := exec.Command("ps", "-A", "-o", "pid=", "-o", "ppid=")
	out, err := ps.Output()
	if err != nil {
		return nil, fmt.Errorf("list processes: %w", err)
	}
	children := map[int][]int{}
	for line := range strings.Lines(string(out)) {
		var pid, parent int
		if _, err := fmt.Sscan(line, &pid, &parent); err == nil && pid != ps.Process.Pid {
			children[parent] = append(children[parent], pid)
		}
	}
	return children, nil
}

// halted reports whether pid is stopped or dead.
func halted(pid int) bool {
	out, _ := exec.Command("ps", "-o", "stat=", "-p", strconv.Itoa(pid)).Output()
	state := strings.TrimSpace(string(out))
	return state == "" || state[0] == 'T' || state[0] == 'Z'
}

// freeSegment removes a System V memory segment.
func freeSegment(id, _ int) { _ = exec.Command("ipcrm", "-m", strconv.Itoa(id)).Run() }

func memoryFolder() string { return "" }
