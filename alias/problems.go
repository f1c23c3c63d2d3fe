package alias

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/standfast-db/standfast/internal/phrase"
)

// maxProblems bounds the size of an error, and the time spent on its hints.
const maxProblems = 100

// path leads to a setting: its keys from the top, each after a NUL.
type path string

func (p path) to(keys ...string) path {
	for _, key := range keys {
		p += path("\x00" + strings.ReplaceAll(key, "\x00", " "))
	}
	return p
}

func (p path) parent() path { return p[:max(strings.LastIndexByte(string(p), 0), 0)] }

func (p path) last() string { return string(p[strings.LastIndexByte(string(p), 0)+1:]) }

// keyLetters has no limit on the length, with which it would take megabytes as each program starts.
func isPlainKey(key string) bool {
	odd := func(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsNumber(r) && r != '_' && r != '-' }
	return key != "" && utf8.RuneCountInString(key) <= 80 && !strings.ContainsFunc(key, odd)
}

func (p path) String() string {
	keys := strings.Split(string(p), "\x00")[1:]
	for i, key := range keys {
		if !isPlainKey(key) {
			keys[i] = quote(key)
		}
	}
	return strings.Join(keys, ".")
}

// quote shows a user's text, unless it may be part of a misplaced connection
// string.
func quote(text string) string {
	if strings.ContainsAny(text, ":@=") || len(text) > 80 {
		return "(text not shown)"
	}
	return strconv.Quote(text)
}

// position is a line and column in a file. It is zero for a Config built in Go.
type position struct{ line, column int }

type problem struct {
	position
	path path
	text string
}

// report collects the problems of one configuration. Its zero value works.
type report struct {
	file      string
	positions map[path]position
	failed    map[path]bool
	problems  []problem
	omitted   int
	warnings  []string
	zeros     map[path]bool // the numbers and durations that are written as 0
	urlOnly   bool          // the configuration is one connection string
}

// name returns what the user knows the setting at p as.
func (r *report) name(p path) string {
	if r.urlOnly {
		return optionAt(p)
	}
	return p.String()
}

func (r *report) warn(p path, format string, args ...any) {
	if text := joinParts(r.name(p), fmt.Sprintf(format, args...)); !slices.Contains(r.warnings, text) {
		r.warnings = append(r.warnings, text)
	}
}

// add reports a problem with the setting at p, unless it follows from an
// earlier one there. A setting that is absent is shown at its parent's position.
func (r *report) add(p path, format string, args ...any) {
	if r.hasProblem(p) {
		return
	}
	known := p
	for known != "" && r.positions[known] == (position{}) {
		known = known.parent()
	}
	r.addAt(r.positions[known], p, format, args...)
	if r.failed == nil {
		r.failed = map[path]bool{}
	}
	r.failed[p] = true
}

// addAt reports a problem at a position, without marking the value at p as bad.
func (r *report) addAt(at position, p path, format string, args ...any) {
	if len(r.problems) == maxProblems {
		r.omitted++
		return
	}
	r.problems = append(r.problems, problem{at, p, fmt.Sprintf(format, args...)})
}

// hasProblem reports whether p, or a section that holds it, has a problem.
func (r *report) hasProblem(p path) bool {
	for p != "" && !r.failed[p] {
		p = p.parent()
	}
	return r.failed[p]
}

// hint says which of the known names to write in place of name.
func (r *report) hint(name string, known []string) string {
	const listed = 16
	if len(r.problems) == maxProblems {
		return ""
	}
	if near, ok := phrase.Closest(name, known); ok {
		return "did you mean " + quote(near) + "?"
	}
	if len(known) == 0 {
		return "none is defined"
	}
	var names []string
	for _, name := range known[:min(len(known), listed)] {
		names = append(names, path("").to(name).String())
	}
	if len(known) > listed {
		names = append(names, "...")
	}
	return "use one of " + strings.Join(names, ", ")
}

// err joins the problems, in the order of the file.
func (r *report) err() error {
	slices.SortStableFunc(r.problems, func(a, b problem) int {
		return cmp.Or(a.line-b.line, a.column-b.column, cmp.Compare(a.path, b.path))
	})
	var errs []error
	for _, p := range r.problems {
		errs = append(errs, errors.New(joinParts(r.where(p.position), r.name(p.path), p.text)))
	}
	if r.omitted > 0 {
		errs = append(errs, fmt.Errorf("and %d more", r.omitted))
	}
	return errors.Join(errs...)
}

// joinParts joins the parts of a message that are not empty.
func joinParts(parts ...string) string {
	return strings.Join(slices.DeleteFunc(parts, func(s string) bool { return s == "" }), ": ")
}

func (r *report) where(at position) string {
	switch {
	case at.line == 0:
		return r.file
	case r.file == "":
		return fmt.Sprintf("line %d, column %d", at.line, at.column)
	}
	return fmt.Sprintf("%s:%d:%d", r.file, at.line, at.column)
}
