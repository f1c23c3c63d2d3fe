package sqltext

import (
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/internal/dsn"
)

func TestRedact(t *testing.T) {
	for engine, cases := range map[dsn.Engine]map[string]string{
		dsn.Postgres: {
			"update t1 set pin = 1234, ok = TRUE where id = $1":         "update t1 set pin = ?, ok = ? where id = $1",
			"  select\n\t'it''s', -1.5e3,0x1F , \"Näme\"  ":             `select ?, -?.?,? , "Näme"`,
			`select E'a\'secret', U&'secret', B'101'`:                   "select ?, U&?, B?",
			"select $$secret$$, $k$ $$ secret $k$, $'secret'":           "select ?, ?, $?",
			"select /* secret /* nested */ secret */ a -- secret\n, b":  "select a , b",
			`select 'a\', ' secret '`:                                   "select ?…",
			"select 'secret":                                            "select ?",
			"alter role app password 'secret'; select $x$ never closed": "alter role app password ?; select ?",
			"": "",
		},
		dsn.MySQL: {
			"insert into `t` values (?, \"secret\", x'1f', _utf8'secret') # secret": "insert into `t` values (?, ?, x?, _utf8?)",
			`select 'a\' secret', 2`:              "select ?…",
			`select "a\" secret", 2`:              "select ?…",
			"select /*! 'secret', */ a /* secret": "select /*! ?, */ a",
		},
	} {
		for text, want := range cases {
			assert.Equal(t, want, Redact(engine, text), text)
		}
	}
}

func TestRedactCutsALongTextBetweenCharacters(t *testing.T) {
	got := Redact(dsn.Postgres, "select "+strings.Repeat("é", 1<<20))
	assert.Equal(t, "select "+strings.Repeat("é", 96)+"…", got)
	assert.True(t, utf8.ValidString(Redact(dsn.MySQL, "select \xff")))
}
