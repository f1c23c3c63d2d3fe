package status

import (
	"fmt"
	"log/slog"
	"slices"

	"github.com/standfast-db/standfast/internal/phrase"
	"github.com/standfast-db/standfast/internal/wiring/event"
	"github.com/standfast-db/standfast/pool"
)

// maxFindings keeps the summary on one screen. The tables have the rest.
const maxFindings = 8

// tone is how alarming something is. Its text is a class in page.css.
type tone int

const (
	plain tone = iota
	good
	// warn is for what needs a look, and bad for calls that are not served.
	warn
	bad
)

func (t tone) String() string { return [...]string{"plain", "good", "warn", "bad"}[t] }

// summary is the top of the page: what is wrong, and since when.
type summary struct {
	Tone     tone
	Headline string
	// First is the finding that the headline tells, and Others are the next. More counts those that are left out.
	First  finding
	Others []finding
	More   int
}

// summarize makes a headline of the first finding, which may be all that anyone reads.
func summarize(r report, found []finding) summary {
	if len(found) == 0 {
		return summary{Tone: good, Headline: "Every alias is ready"}
	}
	first, shown := found[0], min(len(found), maxFindings)
	s := summary{Tone: first.Tone, Headline: first.Subject + " " + first.Text, First: first, Others: found[1:shown], More: len(found) - shown}
	if !first.Since.IsZero() {
		s.Headline += fmt.Sprintf(" since %s UTC (%s)", r.Clock(first.Since), r.Age(first.Since))
	}
	s.Headline += first.Callers()
	out := 0
	for _, a := range r.Aliases {
		if !isServing(a) {
			out++
		}
	}
	switch {
	case out > 0:
		s.Headline = fmt.Sprintf("%d of %s not ready. %s", out, phrase.Count(len(r.Aliases), "alias", "aliases"), s.Headline)
	case !slices.ContainsFunc(found, func(f finding) bool { return f.Urgent }):
		s.Headline += ". Every alias is ready"
	}
	return s
}

func hostTone(h pool.HostStats) tone {
	switch {
	case h.State == pool.HostDown, h.State == pool.HostRefusing, h.State == pool.HostBarred:
		return bad
	case h.Problem != "":
		return warn
	case h.State == pool.HostUnknown:
		return plain
	}
	return good
}

// eventTone follows the level at which the registry logs the event.
func eventTone(kind pool.EventKind) tone {
	switch event.Kind(kind).Level() {
	case slog.LevelError:
		return bad
	case slog.LevelInfo:
		return good
	}
	return warn
}
