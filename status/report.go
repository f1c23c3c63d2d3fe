package status

import (
	"time"

	"github.com/standfast-db/standfast/pool"
)

// report is status.json, and all that the page is made from.
type report struct {
	Time time.Time `json:"time"`
	pool.Stats
	Audit  *auditStats `json:"audit,omitempty"`
	Events []event     `json:"events"`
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

type event struct {
	Time    time.Time      `json:"time"`
	Kind    pool.EventKind `json:"kind"`
	Pool    string         `json:"pool,omitempty"`
	Alias   string         `json:"alias,omitempty"`
	Host    string         `json:"host,omitempty"`
	Message string         `json:"message"`
	Error   string         `json:"error,omitempty"`
}

func (h *handler) report() report {
	r := report{Stats: h.reg.Stats(), Events: []event{}}
	// An empty list is [], never null.
	r.Aliases = append([]pool.AliasStats{}, r.Aliases...)
	r.Pools = append([]pool.PoolStats{}, r.Pools...)
	for _, e := range h.reg.RecentEvents() {
		shown := event{Time: e.Time, Kind: e.Kind, Pool: e.Pool, Alias: e.Alias, Host: e.Host, Message: e.Message}
		if e.Err != nil {
			shown.Error = e.Err.Error()
		}
		r.Events = append(r.Events, shown)
	}
	if h.trail != nil {
		r.Audit = new(auditStats(h.trail.Stats()))
	}
	r.Time = time.Now()
	return r
}
