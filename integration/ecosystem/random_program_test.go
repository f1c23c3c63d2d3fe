package ecosystem

import (
	"database/sql"
	"database/sql/driver"
	"fmt"
	"math/rand/v2"
	"time"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
)

// program is random work on the table codes, under random settings.
type program struct {
	// defaults are the superuser's statements that set those of the server or the role.
	defaults []string
	// options are the driver's.
	options string
	steps   []step
}

// step is DDL from another session, or else some calls.
type step struct {
	ddl   []string
	calls []call
	// ending is how the transaction around the calls ends, if there is one.
	ending ending
}

type ending int

const (
	noTransaction ending = iota
	commit
	rollback
)

// call is one statement. It runs once for each argument.
type call struct {
	text        string
	returnsRows bool
	prepared    bool
	args        []any
}

// code is a caller's own type for an argument.
type code string

func (c code) Value() (driver.Value, error) { return string(c), nil }

// Texts that look like numbers or dates, and numbers that look like dates, are the ones that a
// parameter's type can change.
var (
	textArguments = []any{
		"007", "007", "07", "7", "7.50", "1e1", "20240101", "2024-01-01", "abc", "", "Zoë 😀", `it's a \`,
		[]byte("007"), code("007"), sql.NullString{String: "07", Valid: true}, new("007"),
	}
	otherArguments = []any{
		7, int8(-7), 20240101, 240101, int64(1<<53 + 1), uint64(7), 7.5, float32(0.1), true,
		nil, []byte(nil), []byte{0, 0xff}, sql.NullInt64{}, moment, time.Date(2024, 1, 1, 0, 0, 0, 0, time.UTC), struct{}{},
	}
)

// generator draws the programs for one engine.
type generator struct {
	h.Suite
	*rand.Rand
}

func oneOf[T any](g generator, choices ...T) T { return choices[g.IntN(len(choices))] }

func (g generator) program() program {
	p := program{defaults: g.defaults(), options: g.options(), steps: []step{{ddl: g.newTable()}}}
	// With few texts, each is in the statement cache when the schema changes under it.
	texts := []call{g.statement(), g.statement(), {text: "insert into codes (code) values (?)"}}
	for range 20 {
		if g.IntN(4) == 0 {
			p.steps = append(p.steps, step{ddl: g.ddl()})
			continue
		}
		s := step{ending: oneOf(g, noTransaction, noTransaction, noTransaction, commit, commit, rollback)}
		for range 1 + g.IntN(3) {
			c := oneOf(g, texts...)
			if c.prepared = g.IntN(3) == 0; c.prepared && g.Engine == dsn.Postgres {
				// With one text, a plain statement's error would also clear the stale entry in pgx's cache.
				c.text += " -- prepared"
			}
			for range 1 + g.IntN(2) {
				c.args = append(c.args, oneOf(g, oneOf(g, textArguments, otherArguments)...))
			}
			s.calls = append(s.calls, c)
		}
		p.steps = append(p.steps, s)
	}
	return p
}

func (g generator) statement() call {
	choices := []call{
		{text: "update codes set code = ? where id % 2 = 1"},
		{text: "delete from codes where code = ?"},
		{text: "select * from codes where code = ? order by id", returnsRows: true},
		{text: "select count(*), max(id) from codes where code > ?", returnsRows: true},
		{text: g.Pick("select ?::text", "select ?"), returnsRows: true},
		{text: "select " + g.settings() + " where ? " + g.Pick("::text ", "") + "is not null", returnsRows: true},
	}
	if !g.OnMySQL() {
		choices = append(choices, call{text: "insert into codes (code) values (?) returning id, code", returnsRows: true})
	}
	return oneOf(g, choices...)
}

// settings lists those that the pool must leave as the server has set them.
func (g generator) settings() string {
	return g.Pick("current_setting('transaction_isolation'), current_setting('timezone'), current_setting('datestyle'), current_user",
		"@@"+h.IsolationVariable()+", @@time_zone, @@sql_mode, @@character_set_client, @@collation_connection, @started from dual")
}

func (g generator) columnType() string {
	if g.IntN(2) == 0 {
		return oneOf(g, "int", "varchar(20)")
	}
	if g.Engine == dsn.Postgres {
		return oneOf(g, "bigint", "text", "numeric(12,2)", "float8", "date", "timestamptz", "bytea", "boolean")
	}
	return oneOf(g, "bigint unsigned", "varchar(20) character set latin1", "decimal(12,2)", "double", "date", "timestamp null", "varbinary(20)")
}

func (g generator) newTable() []string {
	id := g.Pick("serial", "int auto_increment")
	return []string{"drop table if exists codes", fmt.Sprintf("create table codes (id %s primary key, code %s)", id, g.columnType())}
}

// ddl may fail, as when the rows do not fit the new type.
func (g generator) ddl() []string {
	switch kind := g.columnType(); g.IntN(5) {
	case 0:
		return []string{oneOf(g, "alter table codes add note int default 3", "alter table codes drop column note")}
	case 1, 2:
		return g.newTable()
	default:
		return []string{g.Pick("alter table codes alter code type "+kind+" using code::text::"+kind, "alter table codes modify code "+kind)}
	}
}

func (g generator) options() string {
	if g.Engine == dsn.Postgres {
		return "default_query_exec_mode=" + oneOf(g, "cache_statement", "cache_statement", "cache_statement", "cache_describe", "exec", "simple_protocol")
	}
	return oneOf(g, "parseTime=false", "parseTime=true&loc=Asia%2FTokyo", "charset=utf8mb4", "clientFoundRows=true", "interpolateParams=true")
}

// defaults sets every one that any program may have changed. Each is the usual one half of the time.
func (g generator) defaults() (statements []string) {
	set := func(name, usual string, others ...string) {
		value := oneOf(g, usual, oneOf(g, others...))
		statements = append(statements, fmt.Sprintf(g.Pick("alter role app set %s = %s", "set global %s = %s"), name, value))
	}
	if g.Engine == dsn.Postgres {
		set("default_transaction_isolation", "default", "'repeatable read'", "serializable")
		set("timezone", "default", "'Asia/Tokyo'", "'America/St_Johns'")
		set("datestyle", "default", "'German, DMY'", "'ISO, DMY'")
		set("client_encoding", "default", "latin1")
		set("bytea_output", "default", "escape")
		set("standard_conforming_strings", "default", "on", "off")
		set("search_path", "default", "nowhere, public")
		return statements
	}
	set("autocommit", "1", "0")
	set("completion_type", "0", "1", "2")
	set("sql_mode", "default", "''", "'ANSI'", "'TRADITIONAL,NO_BACKSLASH_ESCAPES'", "'PAD_CHAR_TO_FULL_LENGTH,ANSI_QUOTES'")
	set(h.IsolationVariable(), "default", "'READ-COMMITTED'", "'SERIALIZABLE'")
	set("time_zone", "default", "'+09:00'", "'-03:30'")
	set("character_set_server", "utf8mb4", "latin1")
	set("sql_select_limit", "default", "1")
	set("init_connect", "''", "'set names latin1'", "'set autocommit = 0'", "'start transaction'", "'set @started = 1, sql_safe_updates = 0'")
	return statements
}
