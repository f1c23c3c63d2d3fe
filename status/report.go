package status

import (
	"time"

	"github.com/standfast-db/standfast/internal/wiring/eventjson"
	"github.com/standfast-db/standfast/pool"
)

// report is status.json, and all that the page is made from.
type report struct {
	Time time.Time `json:"time"`
	pool.Stats
	Audit  *auditReport      `json:"audit,omitempty"`
	Events []eventjson.Event `json:"events"`
}

// auditReport is the trail's counters, and the state of its folder.
type auditReport struct {
	auditStats
	Rejected      int64  `json:"rejected"`
	Damaged       int64  `json:"damaged"`
	FolderProblem string `json:"folder_problem,omitempty"`
}

type auditStats struct {
	Written  int64 `json:"written"`
	Spooled  int64 `json:"spooled"`
	Replayed int64 `json:"replayed"`
	Resent   int64 `json:"resent"`
	SetAside int64 `json:"set_aside"`
	Failed   int64 `json:"failed"`
	Backlog  int64 `json:"backlog"`
}

func (h *handler) report() report {
	r := report{Stats: h.reg.Stats(), Events: []eventjson.Event{}}
	// An empty list is [], never null.
	r.Aliases = append([]pool.AliasStats{}, r.Aliases...)
	r.Pools = append([]pool.PoolStats{}, r.Pools...)
	for _, e := range h.reg.RecentEvents() {
		r.Events = append(r.Events, eventjson.From(e))
	}
	if h.trail != nil {
		folder := h.trail.Folder()
		r.Audit = &auditReport{auditStats: auditStats(h.trail.Stats()), Rejected: folder.Rejected, Damaged: folder.Damaged}
		if folder.Err != nil {
			r.Audit.FolderProblem = folder.Err.Error()
		}
	}
	r.Time = time.Now()
	return r
}
