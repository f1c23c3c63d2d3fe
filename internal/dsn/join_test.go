package dsn

import (
	"flag"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/standfast-db/standfast/internal/testing/seed"
)

// TestMain fixes the seed of the property tests. -rapid.seed overrides it.
func TestMain(m *testing.M) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

// join puts value in the place of each * in template.
func join(template, value string) (Source, error) {
	var pieces []Piece
	for i, text := range strings.Split(template, "*") {
		if i > 0 {
			pieces = append(pieces, Piece{Text: value, Variable: true})
		}
		pieces = append(pieces, Piece{Text: text})
	}
	s, err := Join(pieces)
	if err != nil {
		return Source{}, err
	}
	return Parse(s)
}

func TestAnyPasswordSurvivesJoin(t *testing.T) {
	parts := append(strings.Split("@/#:%?& '\"\\+=;,()[]$\n\té", ""), "a", "//", "%41", "@tcp(x)/", " host=x", "\xff")
	seed.Fix(t)
	rapid.Check(t, func(t *rapid.T) {
		password := strings.Join(rapid.SliceOfN(rapid.SampledFrom(parts), 0, 8).Draw(t, "password"), "")
		for _, template := range []string{
			"postgres://app:*@db/shop?x=*",
			"mysql://app@db:1/shop?password=*&x=*",
			"host=db x=* user=app dbname=shop password=*",
			"password='*' x = '*' host=db user=app dbname=shop",
			"app:*@tcp(db)/shop?x=*",
		} {
			got, err := join(template, password)
			require.NoError(t, err, template)
			require.Equal(t,
				[]string{"app", password, "db", "shop", password},
				[]string{got.User, got.Password, got.Hosts[0].Host, got.Database, got.Options.Get("x")}, template)
			require.Len(t, got.Options, 1)
		}
	})
}

func TestJoinByPlace(t *testing.T) {
	for _, c := range []struct{ template, value, want string }{
		{"*", "postgres://app:p%40w@a,b/shop\n", "postgres://app:p%40w@a:5432,b:5432/shop"},
		{"*?x=1", "mysql://db/shop", "mysql://db:3306/shop?x=1"},
		{"* dbname=shop", "host=db user=app", "postgres://app@db:5432/shop"},
		{"postgres://app@*/shop", "a:1,[::1]:2\n", "postgres://app@a:1,[::1]:2/shop"},
		{"postgres://db:*/shop", "7", "postgres://db:7/shop"},
		{"postgres://app@*:7/shop", "/run/pg", "postgres://app@%2Frun%2Fpg:7/shop"},
		{"postgres://*@db/*", "a@b/c", "postgres://a%40b%2Fc@db:5432/a%40b%2Fc"},
		{"postgres://db/shop?a=1&*", "b=2&c=3", "postgres://db:5432/shop?a=1&b=2&c=3"},
		{"host=* user=app", "a,b", "postgres://app@a:5432,b:5432/"},
		{"host=db * user=app", "port=7 dbname=shop", "postgres://app@db:7/shop"},
		{`host=db password=a\ *b`, "' ", "postgres://:a%20%27%20b@db:5432/"},
		{"app@tcp(*)/shop", "a:1,b", "mysql://app@a:1,b:3306/shop"},
		{"*:pw@tcp(db)/*", "me@srv", "mysql://me%40srv:pw@db:3306/me%40srv"},
	} {
		got, err := join(c.template, c.value)
		if assert.NoError(t, err, c.template) {
			assert.Equal(t, c.want, got.URL(), c.template)
		}
	}
}

// FuzzJoin checks that no template, however broken, shows a variable in an
// error or leaves a placeholder unfilled.
func FuzzJoin(f *testing.F) {
	for _, template := range []string{"postgres://a:*@*/*?*", "host=* a= b=* *", "a:*@tcp(*)/*?a=*", "host='*", `a=\*`, "a*"} {
		f.Add(template)
	}
	f.Fuzz(func(t *testing.T, template string) {
		const value = "hunter2!"
		if _, err := join(template, value); err != nil {
			require.NotContains(t, err.Error(), value)
			if !strings.ContainsAny(template, "\x00%") {
				require.NotContains(t, err.Error(), "NUL")
			}
		}
	})
}
