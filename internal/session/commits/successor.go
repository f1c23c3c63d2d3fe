package commits

import (
	"errors"
	"fmt"
	"slices"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
)

// errOtherDatabase means that a commit cannot be settled where the alias now leads.
//
// A copy of a database has the commit table too, with the same id. But it lacks the commits
// that the original has made since, or gets them late. A tombstone there would deny a stored
// commit, and stop a subscriber when the marker arrives.
var errOtherDatabase = errors.New("the alias now leads to another database, or to a copy")

// location is a database, as a transaction or a settling has found it.
type location struct {
	server engine.Report
	// hosts are those in the pool's URL.
	hosts []dsn.Addr
}

// checkSuccessor returns nil if now is the same database as was, or has taken its place in a
// failover. Missing GTIDs or a hidden replica status are not held against it.
func checkSuccessor(was, now location) error {
	var why string
	switch {
	case now.server.DatabaseID != was.server.DatabaseID:
		why = "its cluster or its OID differs"
	case now.server.SameRun(was.server):
		return nil
	case !slices.ContainsFunc(now.hosts, func(a dsn.Addr) bool { return slices.Contains(was.hosts, a) }):
		why = "a reload has replaced every host" // a restored backup looks just like a promoted standby
	case !now.server.Writer:
		return fmt.Errorf("%w: the server is read-only", ErrNotYet)
	case now.server.Source == engine.Replicating && !sameDisk(was.server, now.server):
		why = "it still replicates, so the commit may yet arrive"
	case !hasFollowed(was.server, now.server):
		why = "its GTIDs show that it has not followed the former server"
	default:
		return nil
	}
	return fmt.Errorf("%w: %s", errOtherDatabase, why)
}

// sameDisk reports whether now claims to have the very files of was, as after a restart or a
// failover on shared storage. No replica has the id of its source.
func sameDisk(was, now engine.Report) bool { return now.Origin == was.Origin }

// hasFollowed reports whether the GTIDs of now fit a successor of was, which may have lagged.
func hasFollowed(was, now engine.Report) bool {
	switch {
	case was.GTIDs == nil, now.GTIDs == nil:
		return true
	case sameDisk(was, now):
		return now.GTIDs.Contains(was.GTIDs)
	}
	return now.GTIDs.Latest(was.Origin) > 0 || now.GTIDs.SharesOrigin(was.GTIDs)
}
