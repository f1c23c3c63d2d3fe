package dbmodel

import (
	"slices"
	"strings"
)

// scope is what a statement or an expression runs in. from and row are set while it looks at one row.
type scope struct {
	*session
	args []string
	from *table
	row  row
	// proposed is the row that an upsert would have inserted.
	proposed row
}

// expression is a value in a statement.
type expression struct {
	// name is that of its column in a result.
	name string
	columnType
	// column is set if it is a bare column, whose type then is the table's.
	column string
	eval   func(scope) string
	// isCount is true for count(*).
	isCount bool
}

// builtin is an expression that asks about the server, known by how its text starts.
type builtin struct {
	prefix string
	eval   func(s *session, ts tokens) string
}

func always(value string) func(*session, tokens) string {
	return func(*session, tokens) string { return value }
}

func (e expression) typeIn(t *table) columnType {
	if e.column == "" || t == nil {
		return e.columnType
	}
	if i := t.index(e.column); i >= 0 {
		return t.columns[i].columnType
	}
	return derivedColumns[e.column]
}

func (p *parser) expressions(list []tokens) (all []expression) {
	for _, ts := range list {
		value, alias, hasAlias := ts.cut("as")
		e := p.expression(value)
		if hasAlias {
			e.name = alias.String()
		}
		all = append(all, e)
	}
	return all
}

func (p *parser) expression(ts tokens) expression {
	e, builtins, text := expression{name: "?column?", columnType: textType}, mySQLBuiltins, ts.String()
	if p.isPostgres() {
		builtins = postgresBuiltins
	}
	if i := slices.IndexFunc(builtins, func(b builtin) bool { return strings.HasPrefix(text, b.prefix) }); i >= 0 {
		e.eval = func(s scope) string { return builtins[i].eval(s.session, ts) }
		return e
	}
	ts, cast, _ := ts.cut(":")
	if strings.HasSuffix(cast.String(), "int") {
		e.columnType = integerType
	}
	name, after := ts.name()
	switch left, right, isSum := ts.cut("+"); {
	case len(ts) == 0:
		p.unknown = true
	case isSum:
		e.eval = p.function("+", []tokens{left, right})
	case text == "count(*)":
		e.columnType, e.isCount = integerType, true
	case ts[0].is("excluded"):
		e.eval = func(s scope) string { return s.at(s.from, s.proposed).valueOf(name) }
	case name == "values":
		column := after[1].value
		e.eval = func(s scope) string { return s.at(s.from, s.proposed).valueOf(column) }
	case len(after) > 0:
		args, _ := after.list()
		e.eval = p.function(name, args)
	case ts[0].kind == literal:
		e.eval = func(scope) string { return name }
	case ts[0].kind == parameter:
		index := integer(name) - 1
		e.eval = func(s scope) string { return s.args[index] }
	case name == "null", name == "default":
		e.eval = func(scope) string { return "" }
	default:
		e.name, e.column, e.eval = name, name, func(s scope) string { return s.valueOf(name) }
	}
	return e
}

func (s scope) valueOf(column string) string {
	if s.from != nil {
		if i := s.from.index(column); i >= 0 {
			return s.row[i]
		}
		if _, isDerived := derivedColumns[column]; isDerived {
			return s.valueOf("id")
		}
	}
	s.t.Errorf("dbmodel: unknown column: %s", column)
	return ""
}

var functions = map[string]func(args []string) string{
	"+":        func(args []string) string { return decimal(integer(args[0]) + integer(args[1])) },
	"greatest": func(args []string) string { return slices.MaxFunc(args, compare) },
	"concat":   func(args []string) string { return strings.Join(args, "") },
	"hex":      func(args []string) string { return strings.ToUpper(args[0]) }, // binary values are kept as their digits
}

func (p *parser) function(name string, list []tokens) func(scope) string {
	if name == "if" { // the audit logger's test of the SQL mode, which is strict here
		return p.expression(list[1]).eval
	}
	call, args := functions[name], p.expressions(list)
	p.unknown = p.unknown || call == nil
	return func(s scope) string { return call(s.evaluate(args)) }
}

func (s scope) evaluate(list []expression) row {
	values := make(row, len(list))
	for i, e := range list {
		if !e.isCount {
			values[i] = e.eval(s)
		}
	}
	return values
}

// condition is a WHERE clause. The zero condition always holds.
type condition struct {
	terms []func(scope) bool
	// column and value are those of its first term, if that says that they are equal.
	column string
	value  func(scope) string
}

func (c condition) holds(s scope) bool {
	return !slices.ContainsFunc(c.terms, func(term func(scope) bool) bool { return !term(s) })
}

func (p *parser) condition(ts tokens) (c condition) {
	if len(ts) == 0 {
		return c
	}
	for _, term := range ts.split("and") {
		c.terms = append(c.terms, p.term(term))
	}
	if left, right, isEqual := ts.split("and")[0].cut("="); isEqual && len(left) == 1 {
		c.column, c.value = left[0].value, p.expression(right).eval
	}
	return c
}

func (p *parser) term(ts tokens) func(scope) bool {
	if ts.String() == "false" {
		return func(scope) bool { return false }
	}
	if left, right, found := ts.cut("in"); found {
		list, _ := right.list()
		value, choices := p.expression(left), p.expressions(list)
		return func(s scope) bool {
			v := value.eval(s)
			return slices.ContainsFunc(choices, func(e expression) bool { return e.eval(s) == v })
		}
	}
	for i, operator := range []string{"<", "=", ">"} {
		if left, right, found := ts.cut(operator); found {
			a, b := p.expression(left), p.expression(right)
			return func(s scope) bool { return min(max(compare(a.eval(s), b.eval(s)), -1), 1) == i-1 }
		}
	}
	value := p.expression(ts)
	return func(s scope) bool { return value.eval(s) == "1" }
}
