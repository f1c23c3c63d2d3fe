package dbmodel

import (
	"strings"

	"github.com/jackc/pgx/v5/pgtype"
)

// insertion is an INSERT.
type insertion struct {
	table string
	// columns is empty if the statement names none.
	columns []string
	source  func(scope) ([]row, error)
	// A row whose key is taken is skipped, or updates the one that has it, or else is an error.
	skips     bool
	update    []assignment
	returning []expression
}

func parseInsert(p *parser, ts tokens) *statement {
	in := &insertion{skips: ts[1].is("ignore")}
	_, ts, _ = ts.cut("into")
	ts, returning, returns := ts.cut("returning")
	if returns {
		in.returning = p.expressions(returning.split(","))
	}
	ts, conflict, _ := ts.cut("on")
	if _, update, updates := conflict.cut("update"); updates {
		in.update = p.assignments(update)
	}
	in.skips = in.skips || strings.HasSuffix(conflict.String(), "do nothing")
	if in.table, ts = ts.name(); ts.startsWith("(") {
		var names []tokens
		names, ts = ts.list()
		for _, name := range names {
			in.columns = append(in.columns, name[0].value)
		}
	}
	in.source = p.insertSource(ts)
	return in.statement()
}

func (in *insertion) statement() *statement {
	return &statement{table: in.table, outputs: in.returning, run: in.run}
}

// insertSource parses VALUES, or a SELECT.
func (p *parser) insertSource(ts tokens) func(scope) ([]row, error) {
	switch list, _ := ts.list(); {
	case ts.startsWith("select generate_series(1, "):
		return func(scope) (rows []row, _ error) {
			for i := range integer(list[1].String()) {
				rows = append(rows, row{decimal(i + 1)})
			}
			return rows, nil
		}
	case ts.startsWith("select * from unnest("):
		arrays := p.expressions(list)
		return func(s scope) ([]row, error) { return unnest(s.evaluate(arrays)) }
	case ts.startsWith("select "):
		query := parseSelect(p, ts)
		return func(s scope) ([]row, error) {
			r, err := query.run(s)
			return r.rows, err
		}
	}
	_, ts, _ = ts.cut("values")
	var values [][]expression
	for _, tuple := range ts.split(",") {
		list, _ := tuple.list()
		values = append(values, p.expressions(list))
	}
	return func(s scope) (rows []row, _ error) {
		for _, tuple := range values {
			rows = append(rows, s.evaluate(tuple))
		}
		return rows, nil
	}
}

// unnest turns arrays of one length into rows.
func unnest(arrays []string) (rows []row, _ error) {
	types := pgtype.NewMap()
	for _, array := range arrays {
		var values []string
		if err := types.Scan(pgtype.TextArrayOID, pgtype.TextFormatCode, []byte(array), &values); err != nil {
			return nil, errSyntax
		}
		if rows == nil {
			rows = make([]row, len(values))
		}
		for i, value := range values {
			rows[i] = append(rows[i], value)
		}
	}
	return rows, nil
}

func (in *insertion) run(s scope) (result, error) {
	t, err := s.useForWrite(in.table)
	if err != nil {
		return result{}, err
	}
	source, err := in.source(s)
	r, stored, keys := result{verb: "INSERT 0"}, []row(nil), keySource{session: s.session, table: t}
	for i := 0; i < len(source) && err == nil; i++ {
		var put row
		var affected int
		if put, affected, err = in.insert(s, t, in.complete(source[i], &keys)); put != nil {
			stored, r.affected = append(stored, put), r.affected+affected
		}
	}
	if len(stored) > 0 && t.showsGeneratedKey() {
		r.key = integer(stored[0][0])
	}
	r.rows = s.project(t, stored, in.returning)
	return r, err
}

// complete puts the values in the order of the table's columns, with a key if they have none.
func (in *insertion) complete(values row, keys *keySource) row {
	t := keys.table
	r := make(row, len(t.columns))
	if in.columns == nil {
		copy(r[t.index(hiddenKey)+1:], values)
	}
	for i, name := range in.columns {
		r[t.index(name)] = values[i]
	}
	if r[0] == "" {
		r[0] = keys.next()
	}
	return r
}

// insert returns the row that it has stored, or nil, and for how many affected rows that counts.
func (in *insertion) insert(s scope, t *table, r row) (stored row, affected int, _ error) {
	if !t.hasHiddenKey() { // which nobody else can have
		if err := s.lock(t, r[0]); err != nil {
			return nil, 0, err
		}
	}
	switch old := s.session.row(t, r[0]); {
	case old == nil:
		s.add(change{schema: t.schema, row: r, sequence: s.sequenceAfter(t, r[0])})
		return r, 1, nil
	case in.skips:
		return nil, 0, nil
	case in.update != nil:
		if s.proposed = r; s.isPostgres() {
			return s.update(t, old, in.update), 1, nil
		}
		return s.update(t, old, in.update), 2, nil
	}
	if s.isPostgres() { // it writes the row before it finds the key taken
		s.noteWrite()
	}
	return nil, 0, duplicateKey(r[0])
}
