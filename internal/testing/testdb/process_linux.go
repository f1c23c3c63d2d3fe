package testdb

import (
	"bytes"
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// adoptOrphans keeps a process below this one after its parent ends, as the
// PostgreSQL that Patroni starts would otherwise escape.
func adoptOrphans() error { return unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0) }

func childrenByParent() (map[int][]int, error) {
	entries, err := os.ReadDir("/proc")
	if err != nil {
		return nil, err
	}
	children := map[int][]int{}
	for _, e := range entries {
		pid, err := strconv.Atoi(e.Name())
		if err != nil {
			continue
		}
		if _, parent, ok := readStat("/proc/" + e.Name()); ok {
			children[parent] = append(children[parent], pid)
		}
	}
	return children, nil
}

// halted reports whether every thread of pid is stopped or dead.
func halted(pid int) bool {
	dir := fmt.Sprintf("/proc/%d/task/", pid)
	threads, _ := os.ReadDir(dir)
	for _, t := range threads {
		if state, _, ok := readStat(dir + t.Name()); ok && !strings.Contains("TtZX", state) {
			return false
		}
	}
	return true
}

func readStat(dir string) (state string, parent int, ok bool) {
	// Each kill reads this for every process, and os.ReadFile would take several times as long.
	fd, err := unix.Open(dir+"/stat", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", 0, false
	}
	defer unix.Close(fd)
	var start [128]byte
	n, err := unix.Read(fd, start[:])
	if err != nil {
		return "", 0, false
	}
	stat := start[:n]
	// The fields follow the program's name, which may hold any character.
	fields := strings.SplitN(string(stat[bytes.LastIndexByte(stat, ')')+1:]), " ", 4)
	if len(fields) < 4 {
		return "", 0, false
	}
	parent, err = strconv.Atoi(fields[2])
	return fields[1], parent, err == nil
}

// freeSegment removes a System V memory segment, if creator made it.
func freeSegment(id, creator int) {
	var desc unix.SysvShmDesc
	if _, err := unix.SysvShmCtl(id, unix.IPC_STAT, &desc); err == nil && int(desc.Cpid) == creator {
		_, _ = unix.SysvShmCtl(id, unix.IPC_RMID, nil)
	}
}

// memoryFolder returns a folder in memory that has room for many clusters, or "".
func memoryFolder() string {
	const dir, room = "/dev/shm", 6 << 30
	var fs unix.Statfs_t
	if unix.Statfs(dir, &fs) != nil || fs.Bavail*uint64(fs.Bsize) < room {
		return ""
	}
	return dir
}
