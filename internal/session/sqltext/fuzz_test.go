package sqltext

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/config/dsn"
)

// verdicts are all that the package says about a text.
type verdicts struct {
	word                                                 string
	verb                                                 Verb
	effect                                               Effect
	work                                                 Work
	repeat, single, indivisible, write, state, rollsBack bool
}

func verdictsOn(engine dsn.Engine, query string) verdicts {
	word, _ := Word(engine, query)
	return verdicts{
		word, VerbOf(engine, query), EffectOf(engine, query), WorkOf(engine, query),
		CanRepeat(engine, query), IsSingle(engine, query), Indivisible(engine, query),
		MayWrite(engine, query), SetsSessionState(engine, query), OnlyRollsBack(engine, query),
	}
}

// FuzzVerdicts checks that the verdicts on a text agree with each other, and that a comment in
// front changes none.
func FuzzVerdicts(f *testing.F) {
	for _, query := range []string{
		"select 1", "(select 'a;''b') -- c\n", "with d as (delete from t returning *) select * from d", "begin; commit",
		"/* a /* b */ */ update t set a = $x$;$x$", "/*!50000 commit */", "# c\nrollback to s", `insert into t values ('\'', E'\\')`,
		"set local a = 1", "select get_lock('a', 1) into @b",
	} {
		f.Add(query)
	}
	f.Fuzz(func(t *testing.T, query string) {
		for _, engine := range []dsn.Engine{dsn.Postgres, dsn.MySQL} {
			_, rest := Word(engine, query)
			require.True(t, strings.HasSuffix(query, rest))
			v := verdictsOn(engine, query)
			require.Equal(t, v, verdictsOn(engine, " /* c */\n"+query), engine)
			if v.repeat {
				require.False(t, v.work.Has(Writes), "%s repeats a write", engine)
				require.False(t, v.effect.MayCommit, "%s repeats a commit", engine)
			}
			if v.work.Has(Writes) {
				require.True(t, v.write, "%s does not track a write", engine)
			}
			if v.verb == Commit {
				require.True(t, v.effect.MayCommit, "%s misses a commit", engine)
			}
		}
	})
}
