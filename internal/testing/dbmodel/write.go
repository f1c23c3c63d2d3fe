package dbmodel

import (
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgtype"
)

// hiddenKey is the key of a table that has none of its own.
const hiddenKey = "rowid"

// parseCreate takes a primary key only as the first column.
func parseCreate(_ *parser, ts tokens) *statement {
	if ts = ts[2:]; ts.startsWith("if not exists ") {
		ts = ts[3:]
	}
	name, rest := ts.name()
	definitions, _ := rest.list()
	table := &schema{name: name, generated: definitions[0][1].is("serial")}
	if !strings.Contains(definitions[0].String(), "primary key") {
		table.columns, table.generated = []column{{hiddenKey, integerType}}, true
	}
	for _, d := range definitions {
		c := column{d[0].value, textType}
		if kind := d[1].value; strings.Contains(kind, "int") || kind == "serial" {
			c.columnType = integerType
		}
		table.columns = append(table.columns, c)
	}
	return command("CREATE TABLE", func(s scope) error {
		err := s.checkWritable()
		if _, missing := s.table(name); err == nil && missing != nil {
			s.add(change{kind: createTable, schema: table})
		}
		return err
	})
}

func parseTableChange(kind changeKind, verb string) func(*parser, tokens) *statement {
	return func(_ *parser, ts tokens) *statement {
		return command(verb, func(s scope) error {
			t, err := s.useForWrite(ts[len(ts)-1].value)
			if err == nil {
				s.add(change{kind: kind, schema: t.schema})
			}
			return err
		})
	}
}

func (s scope) useForWrite(name string) (*table, error) {
	t, err := s.use(name)
	if err != nil {
		return nil, err
	}
	return t, s.checkWritable()
}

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
	r, stored := result{verb: "INSERT 0"}, []row(nil)
	for i := 0; i < len(source) && err == nil; i++ {
		var put row
		if put, err = in.insert(s, t, source[i]); put != nil {
			stored = append(stored, put)
		}
	}
	if len(stored) > 0 && t.generated {
		r.key = integer(stored[0][0])
	}
	r.affected, r.rows = len(stored), s.project(t, stored, in.returning)
	return r, err
}

// insert returns the row that it has stored, or nil.
func (in *insertion) insert(s scope, t *table, values row) (row, error) {
	r := make(row, len(t.columns))
	if in.columns == nil {
		copy(r[t.index(hiddenKey)+1:], values)
	}
	for i, name := range in.columns {
		r[t.index(name)] = values[i]
	}
	if r[0] == "" { // nobody else can know a key that has just been drawn
		r[0] = t.drawKey()
		s.add(change{schema: t.schema, row: r})
		return r, nil
	}
	if err := s.lock(t, r[0]); err != nil {
		return nil, err
	}
	switch old := s.session.row(t, r[0]); {
	case old == nil:
		s.add(change{schema: t.schema, row: r})
		return r, nil
	case in.skips:
		return nil, nil
	case in.update != nil:
		return s.update(t, old, in.update), nil
	}
	if s.isPostgres() { // it writes the row before it finds the key taken
		s.noteWrite()
	}
	return nil, duplicateKey(r[0])
}

type assignment struct {
	column string
	value  expression
}

func (p *parser) assignments(ts tokens) (all []assignment) {
	if ts[0].is("set") {
		ts = ts[1:]
	}
	for _, a := range ts.split(",") {
		column, value, _ := a.cut("=")
		all = append(all, assignment{column.String(), p.expression(value)})
	}
	return all
}

// update changes a locked row, and returns the new one. MySQL writes nothing if that is the same.
func (s scope) update(t *table, old row, assignments []assignment) row {
	r := slices.Clone(old)
	for _, a := range assignments {
		r[t.index(a.column)] = a.value.eval(s.at(t, old))
	}
	if !s.isPostgres() && slices.Equal(r, old) {
		return nil
	}
	s.add(change{schema: t.schema, row: r})
	return r
}

// changeRows returns a statement that locks the rows which meet a condition, and calls do for each.
func changeRows(verb, name string, where condition, do func(scope, *table, row)) *statement {
	return &statement{table: name, run: func(s scope) (result, error) {
		t, err := s.use(name)
		if err != nil {
			return result{}, err
		}
		rows, err := s.findAndLock(t, where)
		for _, r := range rows {
			do(s, t, r)
		}
		return result{verb: verb, affected: len(rows)}, err
	}}
}

func parseUpdate(p *parser, ts tokens) *statement {
	ts, filter, _ := ts[1:].cut("where")
	name, set := ts.name()
	assignments := p.assignments(set)
	return changeRows("UPDATE", name, p.condition(filter), func(s scope, t *table, r row) { s.update(t, r, assignments) })
}

func parseDelete(p *parser, ts tokens) *statement {
	ts, filter, _ := ts[2:].cut("where")
	name, _ := ts.name()
	return deletion(name, p.condition(filter))
}

func deletion(table string, where condition) *statement {
	return changeRows("DELETE", table, where, scope.delete)
}

func (s scope) delete(t *table, r row) { s.add(change{kind: deleteRow, schema: t.schema, row: r}) }
