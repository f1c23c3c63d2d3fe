package dbmodel

import "slices"

// This file has the generated keys. A server that restarts or is promoted goes on after the last insert
// that has committed. Real ones often skip further ahead, but need not.

// hiddenKey is the key of a table that has none of its own.
const hiddenKey = "rowid"

func (s *schema) hasHiddenKey() bool { return s.columns[0].name == hiddenKey }

func (s *schema) showsGeneratedKey() bool { return s.generated && !s.hasHiddenKey() }

// drawsKey reports whether the definition of a column has the server generate its values.
func drawsKey(definition tokens) bool {
	return slices.ContainsFunc(definition[1:], func(t token) bool {
		return t.is("serial") || t.is("bigserial") || t.is("identity") || t.is("auto_increment")
	})
}

// forgetDrawnKeys has the keys of inserts that never committed handed out again.
func (s store) forgetDrawnKeys() {
	for _, t := range s {
		t.drawn = 0
	}
}

// keySource gives the rows of one INSERT their keys.
type keySource struct {
	*session
	table *table
	// forced is the next key after a SET insert_id, or zero.
	forced int64
}

func (k *keySource) next() string {
	t := k.table
	if k.insertID != 0 && t.showsGeneratedKey() {
		k.forced, k.insertID = k.insertID, 0
	}
	if k.forced != 0 {
		k.forced++
		return decimal(k.forced - 1)
	}
	t.drawn = max(t.drawn, t.committed) + 1
	return decimal(t.drawn)
}

// sequenceAfter returns how far a table's sequence has come, now that a row has that key. MySQL moves on past
// a key that the client has chosen. PostgreSQL does not, and so hands that one out later.
func (s *session) sequenceAfter(t *table, key string) int64 {
	if t.generated && !s.isPostgres() {
		t.drawn = max(t.drawn, integer(key))
	}
	return t.drawn
}
