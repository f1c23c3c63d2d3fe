package dbmodel

import (
	"slices"
	"strings"
)

// parseCreate takes a primary key only as the first column.
func parseCreate(_ *parser, ts tokens) *statement {
	if ts = ts[2:]; ts.startsWith("if not exists ") {
		ts = ts[3:]
	}
	name, rest := ts.name()
	definitions, _ := rest.list()
	table := &schema{name: name, generated: drawsKey(definitions[0])}
	if !strings.Contains(definitions[0].String(), "primary key") {
		table.columns, table.generated = []column{{hiddenKey, integerType}}, true
	}
	for _, d := range definitions {
		c := column{d[0].value, textType}
		if kind := d[1].value; strings.Contains(kind, "int") || strings.HasSuffix(kind, "serial") {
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

type assignment struct {
	column string
	value  expression
}

func (p *parser) assignments(ts tokens) (all []assignment) {
	if ts[0].is("set") {
		ts = ts[1:]
	}
	for _, a := range ts.split(",") {
		target, value, _ := a.cut("=")
		column, _ := target.name()
		all = append(all, assignment{column, p.expression(value)})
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
