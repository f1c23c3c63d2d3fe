package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/internal/audit/spool"
	"github.com/standfast-db/standfast/internal/phrase"
)

var replayCommand = &command{
	name: "replay",
	help: `Take the entries in the FailedAudit files to the audit table, and remove the
files that are done. No entry is stored twice, so it is safe to interrupt, to
repeat, and to run beside a service. Run it as the service's system user.

Usage:
  standfast audit replay [flags] [CONFIG]

CONFIG is a YAML or JSON file, by default standfast.yaml. A relative failed_dir
in it starts at the current folder. Progress goes to standard error.

Flags:
  --dir FOLDER   Replay this folder, in place of audit.failed_dir
  --json         Print the result as one JSON object

Examples:
  standfast audit replay /etc/shop/standfast.yaml
  standfast audit replay --dir /mnt/old-host/logs

Exit codes:
  0    No entry waits any more, and none was set aside
  1    Entries keep waiting, or some were set aside
  2    The command line is wrong
  3    The configuration or the folder cannot be used
  130  It was interrupted
`,
	maxArgs: 1,
	setUp: func(f *flagSet) action {
		dir := f.text("dir")
		return func(out *output, args []string) (exitCode, error) { return replay(out, args, *dir) }
	},
}

type replayReport struct {
	OK       bool     `json:"ok"`
	Dir      string   `json:"dir"`
	Replayed int64    `json:"replayed"`
	SetAside int64    `json:"set_aside"`
	Waiting  int64    `json:"waiting"`
	Errors   []string `json:"errors"`
}

func replay(out *output, args []string, dir string) (exitCode, error) {
	cfg, err := load(args)
	if err == nil {
		cfg, err = auditOnly(cfg)
	}
	if err == nil {
		cfg.Audit.FailedDir, err = existingFolder(cmp.Or(dir, cfg.Audit.FailedDir))
	}
	if err != nil {
		return exitInput, err
	}
	cfg.Audit.Replay = new(false) // so that this run sees every batch and every error

	ctx, stop := interruptible()
	defer stop()
	reg, err := open(cfg)
	if err != nil {
		return exitInput, err
	}
	defer closeRegistry(reg)
	trail, err := audit.Open(reg, cfg.Audit)
	if err != nil {
		return exitInput, err
	}
	meter := newProgress(out, trail.Stats().Backlog)
	if meter.total > 0 {
		awaitHosts(ctx, reg)
	}
	err = trail.Replay(ctx, meter.update)
	meter.end()
	interrupted := ctx.Err() != nil
	if interrupted {
		err = errors.New("interrupted; run it again to go on")
	}

	// Close returns to the folder the entries that a failover may have lost, so
	// count after it.
	closing, cancel := context.WithTimeout(context.Background(), closeTimeout)
	defer cancel()
	err = errors.Join(err, trail.Close(closing))
	stats := trail.Stats()
	if err == nil && stats.Backlog > 0 {
		err = errors.New("the remaining files are held by another process, or a failover has put their replay in doubt; run it again")
	}
	report := replayReport{
		OK: err == nil && stats.SetAside == 0, Dir: cfg.Audit.FailedDir,
		Replayed: stats.Replayed, SetAside: stats.SetAside, Waiting: stats.Backlog, Errors: messages(err),
	}
	report.print(out)
	switch {
	case interrupted:
		return exitInterrupted, nil
	case !report.OK:
		return exitProblem, nil
	}
	return exitOK, nil
}

// existingFolder fails if dir is missing. A trail would create it, and a run in
// the wrong working folder would then report nothing to replay.
func existingFolder(dir string) (string, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return "", err
	}
	switch info, err := os.Stat(dir); {
	case errors.Is(err, fs.ErrNotExist) && spool.Former(dir) != "": // the trail moves its files here
	case errors.Is(err, fs.ErrNotExist):
		return "", fmt.Errorf("the folder %s does not exist; run this in the service's working folder, or give --dir", dir)
	case err != nil:
		return "", err
	case !info.IsDir():
		return "", fmt.Errorf("%s is not a folder; replay takes the folder that holds the FailedAudit files", dir)
	}
	return dir, nil
}

func (r replayReport) print(out *output) {
	for _, message := range r.Errors {
		out.note("standfast: %s", message)
	}
	switch {
	case out.json:
		out.object(r)
	case r.OK && r.Replayed == 0:
		out.line("OK: no entry waits in %s.", r.Dir)
	case r.OK:
		out.line("OK: %s replayed, and none waits in %s.", phrase.Count(r.Replayed, "entry", "entries"), r.Dir)
	default:
		out.line("FAILED: %s replayed, %d set aside, %d still waiting in %s.", phrase.Count(r.Replayed, "entry", "entries"), r.SetAside, r.Waiting, r.Dir)
		if r.SetAside > 0 {
			out.line("To see what was set aside, and why: standfast audit show %s", quoteField(r.Dir))
		}
	}
}

// progress redraws one line on a terminal, and elsewhere adds a line now and then.
type progress struct {
	out      *output
	total    int64
	terminal bool
	shown    time.Time
}

func newProgress(out *output, total int64) *progress {
	p := &progress{out: out, total: total}
	if file, ok := out.stderr.(*os.File); ok {
		info, err := file.Stat()
		p.terminal = err == nil && info.Mode()&fs.ModeCharDevice != 0
	}
	return p
}

func (p *progress) update(stats audit.Stats) {
	pause, format := 2*time.Second, "%s\n"
	if p.terminal {
		pause, format = 100*time.Millisecond, "\r%s"
	}
	if time.Since(p.shown) < pause {
		return
	}
	done := stats.Replayed + stats.SetAside
	p.shown, p.total = time.Now(), max(p.total, done, 1) // files can arrive meanwhile
	fmt.Fprintf(p.out.stderr, format, fmt.Sprintf("Replaying: %d of %d (%d%%)", done, p.total, 100*done/p.total))
}

// end wipes the line, which the result replaces.
func (p *progress) end() {
	if p.terminal && !p.shown.IsZero() {
		fmt.Fprintf(p.out.stderr, "\r%50s\r", "")
	}
}
