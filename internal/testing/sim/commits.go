package sim

import (
	"slices"
	"strconv"

	"github.com/standfast-db/standfast/internal/session/commits"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/workload"
)

// commit is what the checks need of one.
type commit struct {
	tenure int
	// writes has the ids of the workload's writes and entries, and firstRow that of the first write, or "".
	writes   []int
	firstRow string
	// markers and tombstones have keys of the commit table.
	markers, tombstones []string
	// makesTable is true if it has a header of the commit table that nothing has swept yet.
	makesTable bool
	// onFormer is true if its server had been replaced.
	onFormer bool
}

func readCommit(c dbmodel.Commit) (read commit) {
	rows := c.Values(workload.WritesTable, "id")
	if len(rows) > 0 {
		read.firstRow = rows[0]
	}
	for _, value := range append(rows, c.Values(workload.AuditTable, "resource")...) {
		id, _ := strconv.Atoi(value) // the workload has written it
		read.writes = append(read.writes, id)
	}
	read.writes = slices.Compact(read.writes)
	applied := c.Values(commits.DefaultName, "applied")
	for i, key := range c.Values(commits.DefaultName, "id") {
		switch {
		case key == dbmodel.HeaderKey:
			read.makesTable = c.Values(commits.DefaultName, "swept_before")[i] == "0"
		case applied[i] == "0":
			read.tombstones = append(read.tombstones, key)
		default:
			read.markers = append(read.markers, key)
		}
	}
	return read
}

func (c commit) isEmpty() bool {
	return !c.makesTable && len(c.writes)+len(c.markers)+len(c.tombstones) == 0
}

// commitLog has the commits of all servers. The evidence's lock guards it.
type commitLog struct {
	byWrite     map[int][]commit
	byTombstone map[string][]commit
	// affirmed has the markers that a settling has found.
	affirmed map[string]bool
	// madeTable has the tenures in which a header was written.
	madeTable map[int]bool
}

func newCommitLog() commitLog {
	return commitLog{map[int][]commit{}, map[string][]commit{}, map[string]bool{}, map[int]bool{}}
}

func (l commitLog) add(c commit) {
	if c.makesTable {
		l.madeTable[c.tenure] = true
	}
	for _, id := range c.writes {
		l.byWrite[id] = append(l.byWrite[id], c)
	}
	for _, key := range c.markers {
		l.affirmed[key] = len(c.writes) == 0
	}
	for _, key := range c.tombstones {
		l.byTombstone[key] = append(l.byTombstone[key], c)
	}
}

// denials returns the commits in which a server has answered that c had not happened.
func (l commitLog) denials(c commit) (all []commit) {
	for _, key := range c.markers {
		all = append(all, l.byTombstone[key]...)
	}
	return all
}

// wasOnlyDenied reports whether each server that was asked about c has lacked it.
func (l commitLog) wasOnlyDenied(c commit) bool {
	return len(l.denials(c)) > 0 && !l.affirmed[c.markers[0]]
}

// wasDeniedByFormer reports whether a former primary was asked about a commit of the write on another server.
func (l commitLog) wasDeniedByFormer(write int) bool {
	return slices.ContainsFunc(l.byWrite[write], func(c commit) bool {
		return slices.ContainsFunc(l.denials(c), func(denial commit) bool { return denial.onFormer && denial.tenure != c.tenure })
	})
}
