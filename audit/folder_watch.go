package audit

import (
	"context"
	"time"

	"github.com/standfast-db/standfast/internal/audit/spool"
)

// probeEvery is how often the folder is tested for room.
const probeEvery = 5 * time.Second

// FolderState is what needs a person in a trail's folder now. Unlike [Stats], it
// includes what other processes and earlier runs have left.
type FolderState struct {
	// Rejected is the number of entries in RejectedAudit files.
	Rejected int64
	// Damaged is the number of lines in DamagedAudit files.
	Damaged int64
	// Err is why no entry could be written to a file: a full disk, the cap, a
	// missing permission. [Logger.Log] then fails whenever the database does.
	Err error
}

// Folder returns the state of the folder. It reads what has been set aside since
// the last call, and writes a small temporary file.
func (t *Trail) Folder() FolderState {
	// A file that cannot be read counts as one line.
	rejected, _ := t.folder.Count(spool.Rejected)
	damaged, _ := t.folder.Count(spool.Damaged)
	return FolderState{Rejected: rejected, Damaged: damaged, Err: t.folder.Probe()}
}

// Backlog says since when entries have waited in the folder, and why. [Stats] counts them.
type Backlog struct {
	// Since is when the oldest FailedAudit file was begun. It is zero if there is none.
	Since time.Time
	// Err is why the latest automatic replay has failed. It is nil while replay waits for a host, or is off.
	Err error
}

// Backlog returns since when entries have waited for replay, and why. It lists the folder.
func (t *Trail) Backlog() (b Backlog) {
	names, _ := spool.List(t.folder.Path(), spool.Failed) // Folder reports a folder that cannot be used
	for _, name := range names {
		if b.Since = spool.Created(name); !b.Since.IsZero() {
			break
		}
	}
	if err := t.replayer.lastErr.Load(); err != nil {
		b.Err = *err
	}
	return b
}

// reportFolder logs the trouble that a trail finds at its start.
func (t *Trail) reportFolder() {
	state := t.Folder()
	if state.Rejected+state.Damaged > 0 {
		t.log.Error("audit entries that were set aside wait for a person", "folder", t.folder.Path(), "rejected", state.Rejected, "damaged", state.Damaged)
	}
	t.reportUnwritable(state.Err)
	names, _ := spool.List(t.folder.Path(), spool.Failed) // state.Err has the cause
	for _, name := range names {
		if spool.IsRotated(name) {
			t.reportIncident(spool.Incident{File: name, What: "it has the name of a rotated log, and will be replayed"})
		}
	}
}

func (t *Trail) reportUnwritable(err error) {
	if err != nil {
		t.unwritableLog.log(t.log.Error, "audit entries cannot be written to a FailedAudit file", "error", err)
	}
}

func (t *Trail) reportIncident(i spool.Incident) {
	t.log.Error("another program changed an audit file; keep log rotation and clean-up away from the folder",
		"folder", t.folder.Path(), "file", i.File, "change", i.What)
}

// repairFolder undoes what other programs have done to the files.
func (t *Trail) repairFolder() error {
	incidents, err := t.folder.Repair()
	for _, i := range incidents {
		t.reportIncident(i)
	}
	return err
}

// watchFolder repairs and probes the folder until ctx ends.
func (t *Trail) watchFolder(ctx context.Context) {
	repair, probe := time.NewTicker(tick), time.NewTicker(probeEvery)
	defer repair.Stop()
	defer probe.Stop()
	var failures logThrottle
	for {
		select {
		case <-ctx.Done():
			return
		case <-probe.C:
			t.reportUnwritable(t.folder.Probe())
		case <-repair.C:
			if err := t.repairFolder(); err != nil {
				failures.log(t.log.Error, "audit entries will be lost if this process ends", "error", err)
			}
		}
	}
}
