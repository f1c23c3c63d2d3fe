package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/standfast-db/standfast/internal/audit/spool"
	"github.com/standfast-db/standfast/internal/phrase"
)

var showCommand = &command{
	name: "show",
	help: `Print the entries in audit files, one to a line, each with the reason why it is
there. It needs no configuration or database, changes nothing, and is safe
while a service writes to the files.

Usage:
  standfast audit show [flags] [PATH ...]

A PATH is a file, a folder, or - for standard input. The default is the folder
logs. Of a folder it reads these files:
  FailedAudit_*.log     Entries that wait for the database
  RejectedAudit_*.log   Entries that the database refused
  DamagedAudit_*.log    Lines that could not be read
  ReplayedAudit_*.log   Entries in the table, kept a moment in case of a failover

Flags:
  --json   Print one JSON object per line

Examples:
  standfast audit show /var/lib/shop/logs
  standfast audit show logs/RejectedAudit_*.log
  standfast audit show --json | jq 'select(.actor == "u17")'

Exit codes:
  0  Every line was read
  1  A line is damaged, or in a newer format
  2  The command line is wrong
  3  A file or folder cannot be read
`,
	maxArgs: math.MaxInt,
	setUp:   func(*flagSet) action { return show },
}

// fileKind is what a file's name says of its lines.
type fileKind struct{ prefix, name, title string }

var (
	fileKinds = []fileKind{
		{spool.Failed, "failed", "entries that wait for the database"},
		{spool.Rejected, "rejected", "entries that the database refused"},
		{spool.Damaged, "damaged", "lines that could not be read"},
		{spool.Replayed, "replayed", "entries that are in the table"},
	}
	otherKind = fileKind{name: "other", title: "not named as an audit file"}
)

func kindOf(path string) fileKind {
	for _, kind := range fileKinds {
		if strings.HasPrefix(filepath.Base(path), kind.prefix) {
			return kind
		}
	}
	return otherKind
}

// position is where a line stands.
type position struct {
	File   string `json:"file"`
	Kind   string `json:"kind"`
	Offset int64  `json:"offset"`
}

type entryLine struct {
	position
	ID       string          `json:"id"`
	Time     time.Time       `json:"logged_at"`
	Logger   string          `json:"logger"`
	Actor    string          `json:"actor"`
	Action   string          `json:"action"`
	Resource string          `json:"resource"`
	Outcome  string          `json:"outcome"`
	Details  json.RawMessage `json:"details"`
	Reason   string          `json:"reason"`
}

type faultLine struct {
	position
	Fault   string `json:"fault"`
	Problem string `json:"problem"`
	Text    string `json:"text,omitempty"`
}

// excerptSize is how much of a bad line is shown.
const excerptSize = 300

// lister prints files line by line, in constant memory.
type lister struct {
	out                 *output
	files, entries, bad int
	errs                []error
}

func show(out *output, paths []string) (exitCode, error) {
	if len(paths) == 0 {
		paths = []string{"logs"}
		if _, err := os.Stat(paths[0]); errors.Is(err, fs.ErrNotExist) {
			return exitInput, errors.New("there is no folder logs here; name the service's failed_dir, or a file, as an argument")
		}
	}
	l := lister{out: out}
	for _, path := range paths {
		l.errs = append(l.errs, l.path(path))
	}
	err := errors.Join(l.errs...)
	nothingRead := err != nil && l.files == 0
	if !out.json && out.err == nil && !nothingRead {
		summary := phrase.Count(l.entries, "entry", "entries")
		if l.bad > 0 {
			summary += " and " + phrase.Count(l.bad, "unreadable line", "unreadable lines")
		}
		out.note("%s in %s.", summary, phrase.Count(l.files, "file", "files"))
	}
	switch {
	case err != nil:
		return exitInput, err
	case l.bad > 0:
		return exitProblem, nil
	}
	return exitOK, nil
}

func (l *lister) path(path string) error {
	if path == "-" {
		return l.lines(path, os.Stdin)
	}
	if info, err := os.Stat(path); err != nil || !info.IsDir() {
		return l.file(path)
	}
	for _, kind := range fileKinds {
		names, err := spool.List(path, kind.prefix)
		if err != nil {
			return err
		}
		for _, name := range names {
			// A service may have replayed and removed it since.
			if err := l.file(filepath.Join(path, name)); !errors.Is(err, fs.ErrNotExist) {
				l.errs = append(l.errs, err)
			}
		}
	}
	return nil
}

func (l *lister) file(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	return l.lines(path, file)
}

// flushingReader shows what has been read before each read that may block.
type flushingReader struct {
	io.Reader
	out *output
}

func (f flushingReader) Read(p []byte) (int, error) {
	_ = f.out.flush() // out.err keeps the error
	return f.Reader.Read(p)
}

func (l *lister) lines(path string, file *os.File) error {
	kind := kindOf(path)
	if l.files++; !l.out.json && path != "-" {
		l.out.line("# %s: %s", path, kind.title)
	}
	var text io.Reader = file
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() && path != "-" {
		text = spool.Content(file, 0)
	}
	for lines := spool.NewReader(flushingReader{text, l.out}, 0); l.out.err == nil; {
		line, err := lines.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		at := position{File: path, Kind: kind.name, Offset: line.Start}
		switch {
		case line.Fault == nil:
			l.entry(at, line.Record)
		case kind == otherKind: // it may be a configuration, with a password
			l.fault(at, line.Fault, "")
		default:
			excerpt := make([]byte, min(line.End-line.Start, excerptSize))
			n, _ := io.ReadFull(spool.Content(file, line.Start), excerpt) // the fault is told without it
			l.fault(at, line.Fault, strings.TrimSpace(string(excerpt[:n])))
		}
	}
	return nil
}

func (l *lister) entry(at position, r spool.Record) {
	l.entries++
	if l.out.json {
		l.out.object(entryLine{at, r.ID, r.Time.UTC(), r.Logger, r.Actor, r.Action, r.Resource, r.Outcome, r.Details, r.Reason})
		return
	}
	var details bytes.Buffer
	_ = json.Compact(&details, r.Details) // the reader has parsed it
	l.out.line("%s %s actor=%s action=%s resource=%s outcome=%s details=%s id=%s reason=%s",
		r.Time.UTC().Format("2006-01-02T15:04:05.000000Z"), quoteField(r.Logger), quoteField(r.Actor), quoteField(r.Action),
		quoteField(r.Resource), quoteField(r.Outcome), printableJSON(details.String()), r.ID, quoteField(r.Reason))
}

// quoteField quotes text that could pass for more or less than one field.
func quoteField(text string) string {
	if text == "" || strings.ContainsFunc(text, func(r rune) bool { return !strconv.IsPrint(r) || strings.ContainsRune(` "=\`, r) }) {
		return strconv.Quote(text)
	}
	return text
}

func (l *lister) fault(at position, fault error, text string) {
	line := faultLine{position: at, Fault: "damaged", Problem: fault.Error(), Text: text}
	switch {
	case errors.Is(fault, spool.ErrTorn):
		line.Fault = "unfinished" // never acknowledged, or being written now
	case errors.Is(fault, spool.ErrNewer):
		line.Fault = "newer"
		fallthrough
	default:
		l.bad++
	}
	if l.out.json {
		l.out.object(line)
		return
	}
	if text != "" {
		text = ": " + text
	}
	l.out.line("! at byte %d, %s%s", at.Offset, line.Problem, text)
}
