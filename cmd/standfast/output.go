package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// output is the only way to the terminal. Entries, servers and file names are
// not trusted, so it escapes all that could move the cursor or forge a line.
type output struct {
	json   bool
	stdout *bufio.Writer // keeps its first error for flush
	stderr io.Writer
	err    error
}

func newOutput(stdout, stderr io.Writer) *output {
	return &output{stdout: bufio.NewWriterSize(stdout, 64<<10), stderr: stderr}
}

// line prints one line of the result.
func (o *output) line(format string, args ...any) {
	o.verbatim(printable(fmt.Sprintf(format, args...)) + "\n")
}

// verbatim prints text of the command's own.
func (o *output) verbatim(text string) {
	if _, err := o.stdout.WriteString(text); err != nil {
		o.err = err
	}
}

// note prints one line that is not part of the result.
func (o *output) note(format string, args ...any) {
	_ = o.flush() // for the order on a terminal; o.err keeps the error
	fmt.Fprintln(o.stderr, printable(fmt.Sprintf(format, args...)))
}

// table prints rows in columns.
func (o *output) table(rows [][]string) {
	var text strings.Builder
	columns := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for _, cell := range row {
			fmt.Fprint(columns, printable(cell), "\t")
		}
		fmt.Fprintln(columns)
	}
	_ = columns.Flush() // a Builder does not fail
	for row := range strings.Lines(text.String()) {
		o.verbatim(strings.TrimRight(row, " \n") + "\n")
	}
}

// object prints v as one line of JSON.
func (o *output) object(v any) {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	if err := encoder.Encode(v); err != nil {
		o.err = err
		return
	}
	o.verbatim(printableJSON(strings.TrimSuffix(text.String(), "\n")) + "\n")
}

// failure reports why the command could not do its work.
func (o *output) failure(err error) {
	all := messages(err)
	for _, message := range all {
		o.note("standfast: %s", message)
	}
	if o.json {
		o.object(struct {
			OK     bool     `json:"ok"`
			Errors []string `json:"errors"`
		}{Errors: all})
	}
}

// flush returns an error if any output so far was lost.
func (o *output) flush() error {
	if err := o.stdout.Flush(); err != nil {
		o.err = err
	}
	return o.err
}

// hidden holds for control characters, and for those that reorder or hide text.
func hidden(r rune) bool { return !unicode.IsGraphic(r) }

// printable writes hidden characters and invalid bytes as Go's escapes.
func printable(s string) string {
	if utf8.ValidString(s) && !strings.ContainsFunc(s, hidden) {
		return s
	}
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		char := s[:size]
		if hidden(r) || r == utf8.RuneError && size == 1 {
			char = strconv.QuoteToASCII(char)
			char = char[1 : len(char)-1]
		}
		b.WriteString(char)
		s = s[size:]
	}
	return b.String()
}

// printableJSON escapes what encoding/json lets through, such as DEL and the C1
// controls. In compact JSON those stand only in strings, so the value stays the same.
func printableJSON(compact string) string {
	if !strings.ContainsFunc(compact, hidden) {
		return compact
	}
	var b strings.Builder
	for _, r := range compact {
		if !hidden(r) {
			b.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&b, `\u%04x`, unit)
		}
	}
	return b.String()
}
