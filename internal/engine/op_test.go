package engine_test

import (
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
)

func TestWhatAnOpMayDo(t *testing.T) {
	type traits struct{ harmless, usesUpInput, mayWrite, setsState bool }
	reads := new(pgx.Batch)
	reads.Queue("select 1")
	begin := func(opts pgx.TxOptions) engine.Op { return engine.Op{Kind: engine.Begin, PgxTxOptions: &opts} }
	for name, c := range map[string]struct {
		op   engine.Op
		want traits
	}{
		"a write":                   {engine.Op{SQL: "delete from t"}, traits{mayWrite: true}},
		"only a comment":            {engine.Op{SQL: "-- ping"}, traits{}},
		"a copy":                    {engine.Op{Kind: engine.Copy}, traits{usesUpInput: true, mayWrite: true}},
		"a raw call":                {engine.Op{Kind: engine.Raw}, traits{usesUpInput: true, mayWrite: true}},
		"a batch":                   {engine.Op{Kind: engine.Batch, Batch: reads}, traits{usesUpInput: true}},
		"a batch that is held":      {engine.Op{Kind: engine.Batch, Batch: reads, Hold: 1}, traits{}},
		"the library's own":         {engine.Op{Kind: engine.Internal}, traits{harmless: true}},
		"a begin":                   {begin(pgx.TxOptions{}), traits{harmless: true}},
		"a begin query with state":  {begin(pgx.TxOptions{BeginQuery: "begin; set role a"}), traits{harmless: true, setsState: true}},
		"a commit query with state": {begin(pgx.TxOptions{CommitQuery: "commit; set role a"}), traits{harmless: true, setsState: true}},
		"a prepare":                 {engine.Op{Kind: engine.Prepare, SQL: "set role a"}, traits{harmless: true}},
		"a prepare under a name":    {engine.Op{Kind: engine.Prepare, SQL: "set role a", Native: true}, traits{harmless: true, setsState: true}},
	} {
		c.op.ReadText(dsn.Postgres)
		assert.Equal(t, c.want, traits{c.op.Kind.Harmless(), c.op.UsesUpInput(), c.op.MayWrite(), c.op.Text.SetsState}, name)
	}
}
