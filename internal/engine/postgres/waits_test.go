package postgres

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestTooFewStandbys(t *testing.T) {
	for _, c := range []struct {
		setting, connected string
		tooFew             bool
	}{
		{"", "", false},
		{"*", "", true},
		{"*", "any", false},
		{"db2, db3", "DB3", false},
		{"db2, db3", "backup", true},
		{"any2", "any2", false},
		{"2 (a, b, c)", "a,backup", true},
		{"FIRST 2 (a,b,c)", "c,a", false},
		{"any 1(*)", "", true},
		{`ANY 1 ("db-2, or ""so""", "db-3")`, "db-3", false},
		{`ANY 1 ("db-2 ""so""")`, `db-2 "so"`, false},
		{`ANY 1 ("db-2", "db-3")`, "db-4", true},
	} {
		connected := strings.FieldsFunc(c.connected, func(r rune) bool { return r == ',' })
		assert.Equal(t, c.tooFew, tooFewStandbys(c.setting, connected), "%s with %s", c.setting, c.connected)
	}
}
