package dbmodel

import (
	"slices"
	"strings"
)

// use returns a table that a statement is about. Only the login's own role may use the library's.
func (s scope) use(name string) (*table, error) {
	t, err := s.table(name)
	if err == nil && s.tx.role != "" && strings.HasPrefix(name, "standfast_") {
		return nil, errDenied
	}
	s.used[name] = true
	return t, err
}

func (s scope) at(t *table, r row) scope {
	s.from, s.row = t, r
	return s
}

// find returns the rows that meet a condition, in the order of their keys.
func (s scope) find(t *table, where condition) (found []row) {
	if where.column == t.columns[0].name {
		if r := s.session.row(t, where.value(s)); r != nil && where.holds(s.at(t, r)) {
			return []row{r}
		}
		return nil
	}
	index, wanted := t.index(where.column), ""
	if index >= 0 {
		wanted = where.value(s)
	}
	for r := range s.rows(t) {
		if (index < 0 || r[index] == wanted) && where.holds(s.at(t, r)) {
			found = append(found, r)
		}
	}
	slices.SortFunc(found, func(a, b row) int { return compare(a[0], b[0]) })
	return found
}

// findAndLock is find for a statement that may change the rows. PostgreSQL does not wait for one that
// is being inserted, as it cannot see that. MySQL does, here only if the statement names the key.
func (s scope) findAndLock(t *table, where condition) (found []row, err error) {
	if err := s.checkWritable(); err != nil {
		return nil, err
	}
	if !s.isPostgres() && where.column == t.columns[0].name {
		if key := where.value(s); s.run.locks[rowID{t.name, key}] != nil {
			if err := s.lock(t, key); err != nil {
				return nil, err
			}
		}
	}
	for _, r := range s.find(t, where) {
		if err := s.lock(t, r[0]); err != nil {
			return nil, err
		}
		if r = s.session.row(t, r[0]); r != nil && where.holds(s.at(t, r)) {
			found = append(found, r)
		}
	}
	return found, nil
}

// parseSelect takes any ORDER BY to be by the key.
func parseSelect(p *parser, ts tokens) *statement {
	ts, _, locks := ts[1:].cut("for")
	ts, limit, hasLimit := ts.cut("limit")
	ts, _, _ = ts.cut("order")
	ts, filter, _ := ts.cut("where")
	list, from, _ := ts.cut("from")
	st, where := &statement{outputs: p.expressions(list.split(","))}, p.condition(filter)
	if st.table, _ = from.name(); st.table == "" || st.table == "dual" {
		st.table = ""
		st.run = func(s scope) (result, error) {
			if !where.holds(s) {
				return selected(nil), nil
			}
			return selected([]row{s.evaluate(st.outputs)}), nil
		}
		return st
	}
	st.run = func(s scope) (result, error) {
		t, err := s.use(st.table)
		if err != nil {
			return result{}, err
		}
		var rows []row
		if locks {
			rows, err = s.findAndLock(t, where)
		} else {
			rows = s.find(t, where)
		}
		if rows = s.project(t, rows, st.outputs); hasLimit {
			rows = rows[:min(len(rows), int(integer(limit.String())))]
		}
		return selected(rows), err
	}
	return st
}

// project returns the outputs for each row, or one row of them if they count.
func (s scope) project(t *table, rows []row, outputs []expression) (projected []row) {
	if i := slices.IndexFunc(outputs, func(e expression) bool { return e.isCount }); i >= 0 {
		values := s.evaluate(outputs)
		values[i] = decimal(len(rows))
		return []row{values}
	}
	for i := 0; len(outputs) > 0 && i < len(rows); i++ {
		projected = append(projected, s.at(t, rows[i]).evaluate(outputs))
	}
	return projected
}
