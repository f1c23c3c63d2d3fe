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

// describing returns a query whose rows tell of the key of a table. No other column has a default or an index.
func describing(name string, describe func(key string, generated bool) row, outputs ...string) *statement {
	return query(func(s scope) []row {
		t, err := s.table(name)
		if err != nil || t.hasHiddenKey() {
			return nil
		}
		return []row{describe(t.columns[0].name, t.generated)}
	}, outputs...)
}

func parsePostgresColumns(_ *parser, ts tokens) *statement {
	literals := ts.literals()
	name, _ := splitStatements(literals[len(literals)-1])[0].name()
	return describing(name, func(key string, generated bool) row {
		return row{key, "", boolean(generated), boolean(generated)}
	}, "attname", "pg_get_expr", "?column?", "?column?")
}

func parseShowIndex(_ *parser, ts tokens) *statement {
	name, _ := ts[3:].name()
	return describing(name, func(key string, _ bool) row {
		return row{name, "0", "PRIMARY", "1", key}
	}, "Table", "Non_unique", "Key_name", "Seq_in_index", "Column_name")
}

func parseShowColumns(_ *parser, ts tokens) *statement {
	name, _ := ts[3:].name()
	return describing(name, func(key string, generated bool) row {
		return row{key, "bigint", "NO", "PRI", "", pick(generated, "auto_increment", emptyText)}
	}, "Field", "Type", "Null", "Key", "Default", "Extra")
}
