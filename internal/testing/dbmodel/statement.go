package dbmodel

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
)

// statement is one that has been parsed.
type statement struct {
	text   string
	params int
	// outputs is empty if it returns no rows. Any names of columns in them are those of table.
	outputs []expression
	table   string
	run     func(scope) (result, error)
	// endsFailedTx is true if PostgreSQL runs it in a transaction that has failed.
	endsFailedTx bool
}

type result struct {
	rows     []row
	affected int
	// verb starts PostgreSQL's command tag.
	verb string
	// key is the first that an insert has generated.
	key int64
}

// form is a kind of statement, known by how its text starts.
type form struct {
	prefix string
	parse  func(*parser, tokens) *statement
}

// parser parses one statement.
type parser struct {
	*Cluster
	unknown bool
}

// forms are common to all flavours. Those of a flavour come first.
var forms = []form{
	{"begin", parseBegin},
	{"start transaction", parseBegin},
	{"commit", parseCommit},
	{"rollback to ", parseSavepoint},
	{"rollback", parseRollback},
	{"savepoint ", parseSavepoint},
	{"release ", parseSavepoint},
	{"set ", ignored},
	{"create index ", ignored},
	{"create table ", parseCreate},
	{"drop table ", parseTableChange(dropTable, "DROP TABLE")},
	{"truncate ", parseTableChange(truncateTable, "TRUNCATE TABLE")},
	{"explain ", parseExplain},
	{"select ", parseSelect},
	{"insert ", parseInsert},
	{"update ", parseUpdate},
	{"delete from ", parseDelete},
}

// parse returns a statement that fails the test, when it is run, if the model does not know it.
func (c *Cluster) parse(ts tokens) *statement {
	own, text := mySQLForms, ts.String()
	if c.isPostgres() {
		own = postgresForms
	}
	p, matches := &parser{Cluster: c}, func(f form) bool { return strings.HasPrefix(text, f.prefix) }
	st := &statement{}
	if i := slices.IndexFunc(own, matches); i >= 0 {
		st = own[i].parse(p, ts)
	} else if i := slices.IndexFunc(forms, matches); i >= 0 {
		st = forms[i].parse(p, ts)
	}
	if st.text = text; st.run == nil || p.unknown {
		st.run = func(scope) (result, error) {
			c.t.Errorf("dbmodel: unknown statement: %s", text)
			return result{}, errSyntax
		}
	}
	for _, t := range ts {
		if t.kind == parameter {
			st.params = max(st.params, int(integer(t.value)))
		}
	}
	return st
}

// columns describes its result.
func (st *statement) columns(s *session) ([]column, error) {
	var from *table
	if st.table != "" {
		var err error
		if from, err = s.table(st.table); err != nil {
			return nil, err
		}
	}
	var columns []column
	for _, e := range st.outputs {
		columns = append(columns, column{e.name, e.typeIn(from)})
	}
	return columns, nil
}

// execution is a statement with its arguments.
type execution struct {
	text string
	args []string
}

func (e execution) String() string {
	if len(e.args) == 0 {
		return e.text
	}
	return fmt.Sprint(e.text, " ", e.args)
}

// command returns a statement without a result.
func command(verb string, run func(scope) error) *statement {
	return &statement{run: func(s scope) (result, error) { return result{verb: verb}, run(s) }}
}

// query returns a statement whose rows have the named columns, of text.
func query(rows func(scope) []row, names ...string) *statement {
	st := &statement{run: func(s scope) (result, error) { return selected(rows(s)), nil }}
	for _, name := range names {
		st.outputs = append(st.outputs, expression{name: name, columnType: textType})
	}
	return st
}

func selected(rows []row) result { return result{rows: rows, affected: len(rows), verb: "SELECT"} }

func ignored(*parser, tokens) *statement { return command("SET", func(scope) error { return nil }) }

func parseBegin(_ *parser, ts tokens) *statement {
	readOnly := strings.HasSuffix(ts.String(), "read only")
	return command("BEGIN", func(s scope) error {
		s.tx.open, s.tx.readOnly = true, s.tx.readOnly || readOnly
		return nil
	})
}

func parseCommit(*parser, tokens) *statement {
	return &statement{endsFailedTx: true, run: func(s scope) (result, error) {
		verb := "COMMIT"
		if s.tx.failed {
			verb = "ROLLBACK"
		}
		return result{verb: verb}, s.commit()
	}}
}

func parseRollback(*parser, tokens) *statement {
	st := command("ROLLBACK", func(s scope) error { s.endTx(); return nil })
	st.endsFailedTx = true
	return st
}

// parseExplain is for the library's check of its privileges.
func parseExplain(_ *parser, ts tokens) *statement {
	name, _ := ts[3:].name() // after INSERT INTO, or DELETE FROM
	return command("EXPLAIN", func(s scope) error {
		_, err := s.use(name)
		return err
	})
}

func parseSleep(_ *parser, ts tokens) *statement {
	seconds, _ := strconv.ParseFloat(ts.literals()[0], 64)
	st := query(nil, "sleep")
	st.run = func(s scope) (result, error) {
		return selected([]row{{""}}), s.sleep(time.Duration(seconds * float64(time.Second)))
	}
	return st
}
