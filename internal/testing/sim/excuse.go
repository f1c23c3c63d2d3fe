package sim

import (
	"cmp"
	"errors"
	"strings"
	"time"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/drivers"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/workload"
)

// excuse is a case in which the manual allows what the workload takes for a violation.
type excuse string

const (
	notReplicated   excuse = "lost by a primary that did not wait for a standby"
	secondWriter    excuse = "stored on a second MySQL writer behind a balancer"
	readOfLost      excuse = "read of a write that was lost so"
	readOfFormer    excuse = "read on a former primary against which there was no evidence"
	settledByFormer excuse = "commit settled on a former primary against which there was no evidence"
	serverFull      excuse = "refused by a full server"
	serverReadOnly  excuse = "refused by a server that is read-only, where no probe can tell or no role is kept"
	repeatLimit     excuse = "not repeated, by a limit on repeats"
	needsOperator   excuse = "former writer that cannot show that it has been a standby, and needs AcceptWriter"
	looksLikeCopy   excuse = "not settled, as a MySQL server has returned with other data"
	tableLost       excuse = "not settled, as a failover has lost the new commit table"
	gateTripped     excuse = "not settled, as the alias tripped"
)

// of names the rule too, for the totals.
func (e excuse) of(rule workload.Rule) excuse { return excuse(rule) + ": " + e }

// excuseFor returns "" if there is none.
func (w *world) excuseFor(v violation) excuse {
	switch c := v.Call; v.Rule {
	case workload.Lost:
		return onlyIf(w.evidence.wasUnconfirmed(c.Write), notReplicated)
	case workload.AuditLost:
		if w.resendWindow < wholeRun {
			return onlyIf(w.evidence.mayHaveLost(c.Write), notReplicated)
		}
		return onlyIf(w.shape == balancer && w.flavour != dbmodel.Postgres && w.evidence.endedOnFormer(c.Write), secondWriter)
	case workload.Doubled, workload.UnsafeRetry, workload.Resurrected, workload.WrongKey:
		return onlyIf(w.evidence.wasSettledByFormer(c.Write), settledByFormer)
	case workload.Stale:
		return cmp.Or(onlyIf(w.evidence.wasLostBy(c.Write, v.at), readOfLost), onlyIf(w.evidence.mayHaveReadFormer(c.Began, v.at), readOfFormer))
	case workload.Undocumented, workload.Exposed:
		return w.excuseError(v)
	}
	return ""
}

func (w *world) excuseError(v violation) excuse {
	c := v.Call
	says := func(text string) bool { return c.Err != nil && strings.Contains(c.Err.Error(), text) }
	e, call := w.evidence, period{c.Began, v.at}
	// The monitor, which may have been shut out, tries again within a moment. Until it gets through, that answer stands.
	wasFull := e.has(full, call.since(time.Second)) || e.has(full, call.since(keepalive)) && e.has(troubled, call.since(time.Second))
	switch class := refusalIn(v); {
	case class == engine.Full:
		return onlyIf(wasFull, serverFull)
	case class == engine.ReadOnly:
		return onlyIf(e.has(reopened, call) || wasFull || w.shape.hasOneHost() && c.Alias != fastOnce, serverReadOnly)
	case v.Rule == workload.Undocumented:
	case says("too many connections") && errors.Is(c.Err, failover.ErrFailed) && !says("may have committed"):
		return onlyIf(wasFull, serverFull)
	case says("as it was killed"):
		return onlyIf(e.has(killed, call), repeatLimit)
	case says("killed twice"), says("crashed under it twice"):
		return onlyIf(e.count(troubled, call) > 1, repeatLimit)
	case says("another database, or to a copy"):
		return onlyIf(w.flavour != dbmodel.Postgres && e.has(reopened, call), looksLikeCopy)
	case says("has been emptied or replaced"):
		return onlyIf(e.hasLostTable(), tableLost)
	case c.Alias == fastOnce && (errors.Is(c.Err, failover.ErrFailed) || says("fail-fast")):
		return onlyIf(e.has(tripped, call), gateTripped)
	}
	return ""
}

// refusalIn returns the class of the server's error that a caller has got. If the server has refused the
// replay of a lost transaction, the caller gets ErrRolledBack, with only the text of that error.
func refusalIn(v violation) (none engine.Class) {
	if v.Rule == workload.Undocumented {
		return drivers.Classify(v.Call.Err)
	}
	if !errors.Is(v.Call.Err, failover.ErrRolledBack) {
		return none
	}
	switch _, cause, _ := strings.Cut(v.Call.Err.Error(), "it could not be run again: "); {
	case strings.Contains(cause, "(SQLSTATE 53300)"), strings.Contains(cause, "Error 1040 "):
		return engine.Full
	case strings.Contains(cause, "(SQLSTATE 25006)"), strings.Contains(cause, "Error 1290 "):
		return engine.ReadOnly
	}
	return none
}

func onlyIf(holds bool, e excuse) excuse {
	if holds {
		return e
	}
	return ""
}
