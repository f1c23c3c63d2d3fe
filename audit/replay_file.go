package audit

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/standfast-db/standfast/internal/audit/spool"
)

// errBlocked stops the reading of a file for a route whose database is down, or
// has failed in this pass.
var errBlocked = errors.New("the route is blocked")

// fileProgress is how far the replay of one FailedAudit file has come. Each route
// reads the file separately, so that one dead database does not hold up another's
// entries.
type fileProgress struct {
	name    string
	claim   *spool.Claim
	cursors map[*route]*cursor
	checked int64 // bad lines before this offset have been dealt with
	lineErr error // why a line cannot be replayed by this process; the file then stays
}

// cursor is one route's place in a file.
type cursor struct {
	offset int64  // the route's entries before it are in the table, or set aside
	epoch  uint64 // the alias's epoch when they were sent
	sent   bool
	at     time.Time // of the last insert
}

// mayBeLost reports whether a failover may have lost replayed entries.
func (f *fileProgress) mayBeLost() bool {
	for r, c := range f.cursors {
		if c.sent && r.State().Epoch != c.epoch {
			return true
		}
	}
	return false
}

// windowOver reports whether the resend window is over for all its entries.
func (f *fileProgress) windowOver() bool {
	for r, c := range f.cursors {
		if c.sent && (!writable(r.State()) || !r.recent.isSafe(c.epoch, c.at)) {
			return false
		}
	}
	return true
}

func (p *replayPass) replayFile(ctx context.Context, name string) error {
	claim, err := p.trail.folder.Claim(name)
	if errors.Is(err, spool.ErrTaken) {
		return nil
	} else if err != nil {
		return err
	}
	f := p.files[name]
	if f == nil || !claim.Continues(f.claim) {
		f = &fileProgress{name: name, cursors: map[*route]*cursor{}}
		p.files[name] = f
	}
	f.claim = claim
	// A failover can lose replayed entries too. Those of a small file are
	// remembered in the resend windows. A large file stays on disk until the window
	// is over.
	remember := p.fitsInMemory(claim.Size)
	complete := true
	for _, r := range p.trail.routes {
		if c := f.cursors[r]; c != nil && c.sent {
			remember = false
		}
		if err = p.replayRoute(ctx, f, r, remember); errors.Is(err, errBlocked) {
			complete, err = false, nil
		} else if err != nil {
			break
		}
	}
	if err = errors.Join(err, f.lineErr, claim.Unreadable); err != nil || !complete {
		claim.Release()
		return err
	}
	if err := claim.AwaitQuiet(ctx); err != nil {
		claim.Release()
		return err
	}
	delete(p.files, name)
	if remember || p.trail.routes[0].recent.span == 0 {
		return claim.Remove()
	}
	claim.Keep()
	p.kept = append(p.kept, f)
	return nil
}

// fitsInMemory reports whether a file of this size fits in every resend window,
// with most of the window left for live entries.
func (p *replayPass) fitsInMemory(size int64) bool {
	for _, r := range p.trail.routes {
		if r.recent.used()+2*size > r.recent.limit/8 {
			return false
		}
	}
	return true
}

// replayRoute sends the entries of one route, from where it stopped before.
func (p *replayPass) replayRoute(ctx context.Context, f *fileProgress, r *route, remember bool) error {
	c, epoch := f.cursors[r], r.State().Epoch
	if c == nil || c.sent && c.epoch != epoch {
		c = &cursor{}
		f.cursors[r] = c
	}
	c.epoch = epoch
	var b batch
	flush := func(end int64) error {
		if len(b.entries) > 0 {
			if err := p.send(ctx, f, r, b.entries, remember); err != nil {
				return err
			}
		}
		c.offset, b = end, batch{}
		return nil
	}
	for lines := f.claim.Read(c.offset); ctx.Err() == nil; {
		line, err := lines.Next()
		if errors.Is(err, io.EOF) {
			return flush(f.claim.Size)
		} else if err != nil {
			return err
		}
		to, err := p.routeOf(f, line)
		if err != nil {
			return err
		}
		if to == r && !b.add(&line.Entry, p.batchLimit) {
			if err := flush(line.Start); err != nil {
				return err
			}
			b.add(&line.Entry, p.batchLimit)
		}
	}
	return ctx.Err()
}

// routeOf returns the route for a line, or nil if it has none. It also handles
// bad lines: a damaged one is set aside, and a torn one is logged.
func (p *replayPass) routeOf(f *fileProgress, line spool.Line) (*route, error) {
	t := p.trail
	if line.Fault == nil {
		if l := t.find(line.Logger); l != nil {
			return l.route, nil
		}
		if t.fallback == nil {
			f.lineErr = fmt.Errorf("no logger is named %q, and audit.alias is not set", line.Logger)
		}
		return t.fallback, nil
	}
	switch {
	case line.Start < f.checked:
		return nil, nil
	case errors.Is(line.Fault, spool.ErrNewer):
		f.lineErr = line.Fault
	case errors.Is(line.Fault, spool.ErrTorn):
		t.log.Info("an audit file ends in a line that was never finished", "file", f.name, "offset", line.Start)
	default:
		path, err := f.claim.KeepDamaged(line)
		if err != nil {
			return nil, err
		}
		t.setAside.Add(1)
		p.damageLog.log(t.log.Error, "a damaged audit line was set aside", "file", f.name, "offset", line.Start, "kept_in", path, "error", line.Fault)
	}
	f.checked = line.End
	return nil, nil
}

// send inserts one batch, and sets aside what the database rejects.
func (p *replayPass) send(ctx context.Context, f *fileProgress, r *route, entries []*spool.Entry, remember bool) error {
	if _, blocked := p.blocked[r]; blocked {
		return errBlocked
	}
	t, c := p.trail, f.cursors[r]
	rejected, err := r.send(ctx, entries)
	if err != nil {
		if errors.Is(err, errTimeout) {
			p.batchLimit = max(1, len(entries)/4)
		}
		p.blocked[r] = err
		return errBlocked
	}
	p.batchLimit = min(p.batchLimit+1+p.batchLimit/8, batchEntries)
	c.sent, c.at = true, time.Now()
	if remember {
		r.recent.add(c.epoch, entries, rejected)
	}
	var records []spool.Record
	for i, e := range entries {
		if err := rejected[i]; err != nil {
			records = append(records, spool.Record{Entry: *e, Reason: err.Error()})
		}
	}
	if len(records) > 0 {
		path, err := f.claim.Reject(records...)
		if err != nil {
			return err
		}
		t.setAside.Add(int64(len(records)))
		p.rejectionLog.log(t.log.Error, "the database rejected audit entries; they were set aside",
			"entries", len(records), "kept_in", path, "error", records[0].Reason)
	}
	t.replayed.Add(int64(len(entries) - len(records)))
	if p.progress != nil {
		p.progress()
	}
	return nil
}
