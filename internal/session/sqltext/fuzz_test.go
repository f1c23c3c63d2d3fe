package sqltext

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
)

// FuzzSummary checks that the parts of a summary agree with each other, and that a comment in
// front changes none.
func FuzzSummary(f *testing.F) {
	for _, query := range []string{
		"select 1", "(select 'a;''b') -- c\n", "with d as (delete from t returning *) select * from d", "begin; commit",
		"/* a /* b */ */ update t set a = $x$;$x$", "/*!50000 commit */", "# c\nrollback to s", `insert into t values ('\'', E'\\')`,
		"set local a = 1", "select get_lock('a', 1) into @b", "select \"\", ``, $, $1$",
	} {
		f.Add(query)
	}
	f.Fuzz(func(t *testing.T, query string) {
		for _, engine := range engines {
			s := Of(engine, query)
			require.Equal(t, s, Of(engine, " /* c */\n"+query), engine)
			if s.CanRepeat() {
				require.False(t, s.Work.Has(Writes), "%s repeats a write", engine)
				require.False(t, s.Effect.MayCommit, "%s repeats a commit", engine)
			}
			if s.Work.Has(Writes) {
				require.True(t, s.MayWrite(), "%s does not track a write", engine)
			}
			if s.Verb == Commit {
				require.True(t, s.Effect.MayCommit, "%s misses a commit", engine)
			}
		}
	})
}

// quotings are the ways in which each engine lets a user's data stand in a statement.
var quotings = map[dsn.Engine][]func(data string) string{
	dsn.Postgres: {
		doubling("'"), doubling(`"`),
		func(data string) string { return "E" + escaping("'")(data) },
		func(data string) string {
			tag := "$$"
			for strings.Index(data+tag, tag) != len(data) {
				tag = "$x" + tag[1:]
			}
			return tag + data + tag
		},
		func(data string) string { return "1 /* " + strings.ReplaceAll(data, "*", "") + " /* */ */" },
		func(data string) string { return "1 --" + strings.NewReplacer("\r", "", "\n", "").Replace(data) + "\r" },
	},
	dsn.MySQL: {
		escaping("'"), escaping(`"`), doubling("`"),
		func(data string) string { return doubling("'")(strings.ReplaceAll(data, `\`, `\\`)) },
		func(data string) string { return "1 /* " + strings.ReplaceAll(data, "/", "") + "*/" },
		func(data string) string { return "1 #" + strings.ReplaceAll(data, "\n", "") + "\n" },
		func(data string) string { return "1 -- " + strings.ReplaceAll(data, "\n", "") + "\n" },
	},
}

func doubling(quote string) func(string) string {
	return func(data string) string { return quote + strings.ReplaceAll(data, quote, quote+quote) + quote }
}

func escaping(quote string) func(string) string {
	return func(data string) string {
		return quote + strings.NewReplacer(`\`, `\\`, quote, `\`+quote).Replace(data) + quote
	}
}

// FuzzQuoting checks that quotes and comments hide all that is inside them, and nothing that follows.
func FuzzQuoting(f *testing.F) {
	for _, data := range []string{
		"", "; commit", `'; set a = 1 -- \`, `\'"` + "`", "$$ $x$ $", "*/ /* /", "get_lock(1) into @a := 1", "\xff\x00\r\n", `\\'', \\\"`,
	} {
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data string) {
		for engine, ways := range quotings {
			for _, quote := range ways {
				query := "select " + quote(data)
				s := Of(engine, query)
				require.True(t, s.CanRepeat() && !s.MayWrite() && !s.Several, "%s looks inside %q", engine, query)
				require.True(t, Of(engine, query+", get_lock(1)").SetsState, "%s misses the end of %q", engine, query)
				require.True(t, Of(engine, query+"; commit").Effect.MayCommit, "%s misses the end of %q", engine, query)
			}
		}
	})
}
