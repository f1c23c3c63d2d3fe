package auditsql

import (
	"errors"
	"slices"
	"strings"
)

var errNoKey = errors.New("the table has no key that would keep an entry from being stored twice; " +
	"give it the primary key (id), or (id, logged_at) if it is partitioned by time")

// uniqueKey is a unique index of the table.
type uniqueKey struct {
	name    string
	columns []string
}

func (k uniqueKey) hasID() bool { return slices.Contains(k.columns, "id") }

// stopsRepeats reports whether a second insert of an entry would clash on k. It
// would not if the server fills one of the columns, say with the present time.
func (k uniqueKey) stopsRepeats() bool {
	sent := strings.Split(strings.Trim(columns, "()"), ", ")
	return k.hasID() && !slices.ContainsFunc(k.columns, func(c string) bool { return !slices.Contains(sent, c) })
}
