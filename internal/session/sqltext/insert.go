package sqltext

import (
	"slices"
	"strings"

	"github.com/standfast-db/standfast/internal/dsn"
)

// Insert is a plain INSERT, taken apart. Its names are as [FoldName] has them, and all else as it was written.
type Insert struct {
	Table string
	// Columns is empty for a row of defaults. Each row has a value for each column.
	Columns []string
	Rows    [][]string
	// OnConflict says what becomes of a row that a unique index refuses. Target has the columns of
	// that index, if the statement names them.
	OnConflict OnConflict
	Target     []string
	// Returning is that clause, which names only columns, or empty.
	Returning string
}

// OnConflict is a kind of ON CONFLICT or ON DUPLICATE KEY clause.
type OnConflict uint8

// The kinds.
const (
	Fails OnConflict = iota
	Skips
	Updates
)

// FoldName returns a column's name, as the server has it, in the form in which two can be compared.
func FoldName(engine dsn.Engine, name string) string {
	if engine == dsn.Postgres {
		return name
	}
	return lowerASCII(name)
}

func lowerASCII(name string) string { return string(lower(make([]byte, len(name)), name)) }

// ParseInsert accepts only an INSERT with a list of columns and VALUES, and only if it can account for each token.
func ParseInsert(engine dsn.Engine, query string) (in Insert, ok bool) {
	postgres := engine == dsn.Postgres
	p := insertParser{engine: engine, query: query, scanner: scanner{rest: query, postgres: postgres, backslashEscapes: !postgres}}
	p.advance()
	p.expect("insert", "into")
	in.Table = p.table()
	if postgres && p.accept("default", "values") {
		in.Rows = [][]string{nil}
	} else {
		in.Columns = p.group(p.column)
		p.expect("values")
		for more := true; more; more = p.accept(",") {
			in.Rows = append(in.Rows, p.group(func() string { return p.expression(",", ")") }))
		}
	}
	in.OnConflict, in.Target = p.conflictClause()
	in.Returning = p.returningClause()
	p.accept(";")
	ragged := slices.ContainsFunc(in.Rows, func(row []string) bool { return len(row) != len(in.Columns) })
	return in, p.current.kind == endOfText && !p.failed && !ragged && !p.scanner.doubtful && !p.scanner.unclosed
}

// insertParser accepts nothing more once it has failed.
type insertParser struct {
	engine  dsn.Engine
	query   string
	scanner scanner
	// current starts at the offset start. The token before it ends at end.
	current    token
	start, end int
	failed     bool
}

func (p *insertParser) advance() {
	p.end = len(p.query) - len(p.scanner.rest)
	p.current = p.scanner.next()
	p.start = len(p.query) - len(p.scanner.rest) - len(p.current.text)
	if p.current.kind == quotedName {
		p.start -= len(`""`)
	}
	p.failed = p.failed || p.current.kind == runCommentStart
}

// at reports whether the current token is one of those words or signs.
func (p *insertParser) at(texts ...string) bool {
	return !p.failed && (p.current.is(texts...) || p.current.kind == sign && slices.Contains(texts, p.current.text))
}

// accept takes a phrase if its first word or sign comes next. The rest of it must then follow.
func (p *insertParser) accept(phrase ...string) bool {
	if !p.at(phrase[0]) {
		return false
	}
	p.expect(phrase...)
	return true
}

func (p *insertParser) expect(phrase ...string) {
	for _, text := range phrase {
		p.failed = !p.at(text)
		p.advance()
	}
}

// since returns the text from an offset to the end of the last token that was taken.
func (p *insertParser) since(start int) string { return p.query[start:max(start, p.end)] }

func (p *insertParser) table() string {
	start := p.start
	if p.column(); p.accept(".") {
		p.column()
	}
	return p.since(start)
}

func (p *insertParser) column() string {
	name := lowerASCII(p.current.text)
	if p.current.kind == quotedName {
		quote := p.query[p.start : p.start+1]
		name = FoldName(p.engine, strings.ReplaceAll(p.current.text, quote+quote, quote))
	}
	p.failed = p.failed || !p.current.isName()
	p.advance()
	return name
}

// group takes a list in parentheses, which may be empty.
func (p *insertParser) group(item func() string) (items []string) {
	p.expect("(")
	for more := !p.at(")"); more; more = p.accept(",") {
		items = append(items, item())
	}
	p.expect(")")
	return items
}

// expression takes all before the next of enders that stands in no brackets.
func (p *insertParser) expression(enders ...string) string {
	start := p.start
	for depth := 0; !p.failed && p.current.kind != endOfText && !p.at(";") && (depth != 0 || !p.at(enders...)); p.advance() {
		if p.at("(", "[") {
			depth++
		} else if p.at(")", "]") {
			depth--
		}
	}
	return p.since(start)
}

func (p *insertParser) conflictClause() (_ OnConflict, target []string) {
	switch {
	case !p.accept("on"):
		return Fails, nil
	case p.engine == dsn.MySQL:
		p.expect("duplicate", "key")
	default:
		if p.expect("conflict"); p.at("(") {
			target = p.group(p.column)
		}
		if p.expect("do"); p.accept("nothing") {
			return Skips, target
		}
	}
	p.expect("update")
	p.expression("returning")
	return Updates, target
}

func (p *insertParser) returningClause() string {
	start := p.start
	if !p.accept("returning") {
		return ""
	}
	for more := true; more; more = p.accept(",") || p.accept(".") {
		if !p.accept("*") {
			p.column()
		}
	}
	return p.since(start)
}
