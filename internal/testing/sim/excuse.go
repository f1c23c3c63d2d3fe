package sim

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/drivers"
	"github.com/standfast-db/standfast/internal/testing/workload"
)

// excuse is a case in which the manual allows what the workload takes for a violation.
type excuse string

const (
	notReplicated  excuse = "lost by a primary that did not wait for a standby"
	readOfLost     excuse = "read of a write that was lost so"
	readOfFormer   excuse = "read on a former primary against which there was no evidence"
	serverFull     excuse = "refused by a full server"
	serverReadOnly excuse = "refused by a server that was briefly read-only, or has no role to keep"
	repeatLimit    excuse = "not repeated, by a limit on repeats"
	needsOperator  excuse = "former writer that cannot show that it has been a standby, and needs AcceptWriter"
	gateTripped    excuse = "not settled, as the alias tripped"
)

// excuseFor returns "" if there is none. lost has the acknowledged writes that the primary lacks in the end.
func (w *world) excuseFor(v violation, lost map[int]bool) excuse {
	switch c := v.Call; v.Rule {
	case workload.Lost:
		return onlyIf(w.evidence.wasUnconfirmed(c.Write), notReplicated)
	case workload.AuditLost:
		return onlyIf(w.evidence.mayHaveLost(c.Write) && !w.resendsAll, notReplicated)
	case workload.Stale:
		return cmp.Or(onlyIf(lost[c.Write], readOfLost), onlyIf(w.evidence.mayHaveReadFormer(c.Began, v.at), readOfFormer))
	case workload.Undocumented, workload.Exposed:
		return w.excuseError(v)
	}
	return ""
}

func (w *world) excuseError(v violation) excuse {
	c := v.Call
	says := func(text string) bool { return c.Err != nil && strings.Contains(c.Err.Error(), text) }
	duringCall := func(t time.Time) bool { return !t.Before(c.Began) && !t.After(v.at) }
	switch class := drivers.Classify(c.Err); {
	case v.Rule == workload.Undocumented && class == engine.Full:
		return onlyIf(w.full > 0, serverFull)
	case v.Rule == workload.Undocumented && class == engine.ReadOnly:
		return onlyIf(slices.ContainsFunc(w.reopened, duringCall) || w.shape.hasOneHost() && c.Alias != fastOnce, serverReadOnly)
	case v.Rule == workload.Undocumented:
	case says(" again, as "):
		return repeatLimit
	case c.Alias == fastOnce && (errors.Is(c.Err, failover.ErrFailed) || says("fail-fast")):
		return gateTripped
	}
	return ""
}

func onlyIf(holds bool, e excuse) excuse {
	if holds {
		return e
	}
	return ""
}
