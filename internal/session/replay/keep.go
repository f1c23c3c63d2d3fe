package replay

import (
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine/digest"
	"github.com/standfast-db/standfast/internal/session/sqltext"
)

// kept is a column whose values the server has made up, and the caller has seen.
type kept struct {
	name      string
	generator sqltext.Generator
	// place is its index among the returned columns.
	place int
	// values has one for each row. After an Exec on MySQL it has only the first.
	values []string
}

func (k kept) isKey() bool { return k.generator == sqltext.Counter }

// keptColumns returns the columns that a replay of in must be told the values of. To choose the value
// of a generator hides no change from the comparison. To choose that of any other column could.
func keptColumns(dialect dsn.Engine, in *sqltext.Insert, t table, seen *digest.Digest) (columns []kept) {
	if seen.LastInsertID != 0 {
		for name := range t.columns {
			if generatorOf(dialect, in, t, name) == sqltext.Counter {
				return []kept{{name: name, generator: sqltext.Counter, values: []string{strconv.FormatUint(uint64(seen.LastInsertID), 10)}}}
			}
		}
		return nil
	}
	for place, name := range seen.Returned.Names {
		name = sqltext.FoldName(dialect, name)
		if g := generatorOf(dialect, in, t, name); g != sqltext.NoGenerator && indexOf(columns, name) < 0 {
			columns = append(columns, kept{name: name, generator: g, place: place, values: seen.Returned.Column(place)})
		}
	}
	return columns
}

func indexOf(columns []kept, name string) int {
	return slices.IndexFunc(columns, func(k kept) bool { return k.name == name })
}

// generatorOf returns the one that gives a column its value in each row.
func generatorOf(dialect dsn.Engine, in *sqltext.Insert, t table, name string) sqltext.Generator {
	byDefault, place := t.columns[name].generator, slices.Index(in.Columns, name)
	if place < 0 {
		return byDefault
	}
	of := func(row []string) sqltext.Generator {
		value := row[place]
		if strings.EqualFold(value, "default") || strings.EqualFold(value, "null") && dialect == dsn.MySQL && byDefault == sqltext.Counter {
			return byDefault
		}
		return sqltext.GeneratorOf(dialect, value)
	}
	first := of(in.Rows[0])
	if slices.ContainsFunc(in.Rows, func(row []string) bool { return of(row) != first }) {
		return sqltext.NoGenerator
	}
	return first
}

var (
	// plainValue matches a time or a UUID. It needs no escaping in a literal.
	plainValue = regexp.MustCompile(`^[0-9A-Za-z:. +-]+$`)
	zoneOffset = regexp.MustCompile(`[+-]\d\d:\d\d$`)
)

func (k kept) isUnusual(value string) bool {
	if k.isKey() {
		_, err := strconv.ParseInt(value, 10, 64)
		return err != nil
	}
	return !plainValue.MatchString(value)
}

// obstacleTo returns why columns cannot be kept safely, or the empty string.
func obstacleTo(columns []kept, in *sqltext.Insert, t table, seen *digest.Digest) string {
	for _, k := range columns {
		switch {
		case seen.LastInsertID == 0 && len(k.values) != len(in.Rows):
			return "it has not returned each of its rows"
		case slices.ContainsFunc(k.values, k.isUnusual):
			return "it has returned a value of an unusual type"
		case k.isKey() && !t.columns[k.name].guarded:
			return "its key has no unique index of its own, or no plain sequence"
		}
	}
	if in.OnConflict == sqltext.Updates && !onlyNewValuesConflict(columns, in, t) {
		return "it is an upsert that may have met another row"
	}
	return ""
}

// onlyNewValuesConflict reports whether an upsert has certainly inserted its rows.
func onlyNewValuesConflict(columns []kept, in *sqltext.Insert, t table) bool {
	target := in.Target
	if target == nil { // MySQL's upsert is for each unique index
		target = t.onlyUniqueIndex
	}
	return slices.ContainsFunc(columns, func(k kept) bool { return k.generator != sqltext.Clock && slices.Contains(target, k.name) })
}

// withValues returns the text of in with the values of columns. It has no conflict clause, so it can
// change no other row. If it succeeds there was no conflict, and the clause would have made no difference.
func withValues(dialect dsn.Engine, in *sqltext.Insert, columns []kept) string {
	quote, overriding := `"`, " OVERRIDING SYSTEM VALUE"
	if dialect == dsn.MySQL {
		quote, overriding = "`", ""
	}
	names := slices.Clone(in.Columns)
	for _, k := range columns {
		if !slices.Contains(names, k.name) {
			names = append(names, k.name)
		}
	}
	rows := make([]string, len(in.Rows))
	for i, written := range in.Rows {
		row := append(slices.Clone(written), make([]string, len(names)-len(written))...)
		for _, k := range columns {
			value := k.values[i]
			if dialect == dsn.MySQL { // whose times have no zone
				value = zoneOffset.ReplaceAllString(value, "")
			}
			row[slices.Index(names, k.name)] = "'" + value + "'"
		}
		rows[i] = "(" + strings.Join(row, ", ") + ")"
	}
	for i, name := range names {
		names[i] = quote + strings.ReplaceAll(name, quote, quote+quote) + quote
	}
	return "INSERT INTO " + in.Table + " (" + strings.Join(names, ", ") + ")" + overriding + " VALUES " + strings.Join(rows, ", ") + " " + in.Returning
}
