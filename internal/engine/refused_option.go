package engine

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/standfast-db/standfast/internal/dsn"
)

// optionError is a server's refusal of an option at a connect.
type optionError struct {
	text string
	err  error
}

func (e *optionError) Error() string { return e.text }
func (e *optionError) Unwrap() error { return e.err }

// BlameOption adds to a server's error at a connect which option it is about, and
// where that is written. sent holds what the server was asked to set. If the
// server's message names none of that, all are suspect. It returns err as it is if
// none comes from the configuration.
func (s Settings) BlameOption(err error, message string, sent map[string]string) error {
	names := slices.Sorted(maps.Keys(sent))
	suspects := where(names, func(name string) bool { return mentions(message, name) })
	if len(suspects) == 0 {
		suspects = where(names, func(name string) bool { return mentions(message, valueWord.FindAllString(sent[name], -1)...) })
	}
	if len(suspects) == 0 {
		suspects = names
	}
	var places []string
	for _, name := range where(suspects, s.Source.Options.Has) {
		if slices.Contains(s.MonitorOptions, name) {
			places = append(places, name+" in the pool's monitoring section")
		} else {
			places = append(places, name+" in the pool's url")
		}
	}
	if len(places) == 0 {
		return err
	}
	cause := err.Error()
	if slices.ContainsFunc(names, dsn.Secret) {
		cause = "its answer may quote a secret, and is not shown"
	}
	return &optionError{fmt.Sprintf("the server refuses the option %s: %s", strings.Join(places, ", or "), cause), err}
}

func where(names []string, holds func(string) bool) []string {
	return slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !holds(name) })
}

// valueWord matches a part of a value, such as a name inside PostgreSQL's options.
var valueWord = regexp.MustCompile(`[^\s=,'"]+`)

// mentions reports whether one of words stands in message, in any letter case.
func mentions(message string, words ...string) bool {
	return slices.ContainsFunc(words, func(word string) bool {
		found, _ := regexp.MatchString(`(?i)(^|[^\w.])`+regexp.QuoteMeta(word)+`($|[^\w.])`, message)
		return found
	})
}
