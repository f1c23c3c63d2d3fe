package status

import (
	"time"

	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/internal/wiring/eventjson"
	"github.com/standfast-db/standfast/pool"
)

// report is status.json, and all that the page is made from.
type report struct {
	Time time.Time `json:"time"`
	pool.Stats
	Holders []holder          `json:"holders"`
	Audit   *auditReport      `json:"audit,omitempty"`
	Events  []eventjson.Event `json:"events"`
	// WithStatements is true if the request has asked for the holders' statements.
	WithStatements bool `json:"-"`
}

type holder struct {
	pool.Holder
	Text string `json:"statement,omitempty"`
}

// auditReport is the trail's counters, and the state of its folder.
type auditReport struct {
	auditStats
	Rejected      int64     `json:"rejected"`
	Damaged       int64     `json:"damaged"`
	FolderProblem string    `json:"folder_problem,omitempty"`
	BacklogSince  time.Time `json:"backlog_since,omitzero"`
	ReplayProblem string    `json:"replay_problem,omitempty"`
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

func (h *handler) report(withStatements bool) report {
	// An empty list is [], never null.
	r := report{Stats: h.reg.Stats(), Holders: []holder{}, Events: []eventjson.Event{}, WithStatements: withStatements}
	r.Aliases = append([]pool.AliasStats{}, r.Aliases...)
	r.Pools = append([]pool.PoolStats{}, r.Pools...)
	for _, held := range h.reg.Holders() {
		shown := holder{Holder: held}
		if withStatements {
			shown.Text = held.Statement()
		}
		r.Holders = append(r.Holders, shown)
	}
	for _, e := range h.reg.RecentEvents() {
		r.Events = append(r.Events, eventjson.From(e))
	}
	if h.trail != nil {
		r.Audit = reportOn(h.trail)
	}
	r.Time = time.Now()
	return r
}

func reportOn(trail *audit.Trail) *auditReport {
	folder := trail.Folder()
	r := &auditReport{auditStats: auditStats(trail.Stats()), Rejected: folder.Rejected, Damaged: folder.Damaged, FolderProblem: textOf(folder.Err)}
	if r.Backlog > 0 {
		backlog := trail.Backlog()
		r.BacklogSince, r.ReplayProblem = backlog.Since, textOf(backlog.Err)
	}
	return r
}

func textOf(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}
