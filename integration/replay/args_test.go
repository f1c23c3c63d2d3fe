package replay

import (
	"database/sql"
	"database/sql/driver"
	"encoding/json"
	"errors"
	"math/big"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgtype"
	"github.com/lib/pq"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// colour has a Value that differs from its underlying type, its String and its JSON.
type colour int

func (colour) Value() (driver.Value, error) { return `"red"`, nil }
func (colour) String() string               { return "as a Stringer" }
func (colour) MarshalJSON() ([]byte, error) { return []byte(`"as JSON"`), nil }

type giving struct {
	value driver.Value
	err   error
}

func (g *giving) Value() (driver.Value, error) { return g.value, g.err }

type argCase struct {
	column string
	arg    any
}

var (
	noon    = time.Date(2026, 1, 2, 12, 0, 0, 0, time.UTC)
	anyArgs = []argCase{
		{"text", colour(1)}, {"text", sql.NullString{}}, {"text", sql.Null[string]{V: "a", Valid: true}}, {"text", new("a")}, {"text", (*sql.NullString)(nil)},
		{"bigint", &giving{value: "12"}}, {"bigint", sql.NullInt16{Int16: 3, Valid: true}}, {"bigint", uint8(3)}, {"decimal(5, 2)", &giving{value: "1.25"}},
		{"text", &giving{value: []byte("a")}}, {"text", &giving{err: errors.New("no value")}}, {"timestamp", sql.NullTime{Time: noon, Valid: true}},
		{"json", colour(1)}, {"json", &giving{value: `{"a": 1}`}},
	}
	postgresArgs = []argCase{
		{"jsonb", &giving{value: []byte(`[1]`)}}, {"jsonb", json.RawMessage(`{}`)}, {"jsonb", map[string]any{"a": []int{1}}}, {"jsonb", struct{ A *int }{new(1)}},
		{"text[]", pq.Array([]string{"a", "b c"})}, {"text[]", []string{"a"}}, {"text[]", []colour{1}}, {"bytea", []byte{}}, {"bytea", []byte(nil)},
		{"uuid", &giving{value: "0195b2c3-0000-7000-8000-000000000001"}}, {"uuid", [16]byte{1}}, {"inet", netip.MustParseAddr("192.0.2.1")},
		{"numeric", pgtype.Numeric{Int: big.NewInt(125), Exp: -2, Valid: true}}, {"interval", time.Minute}, {"timestamptz", pgtype.Timestamptz{Time: noon, Valid: true}},
	}
)

// The copy of an argument must be sent as the argument itself is, in the first run and in a replay.
func TestArgumentsAreStoredAsWithoutReplay(t *testing.T) {
	t.Parallel()
	h.Views(t, func(t *testing.T, s h.Suite) {
		r, cases, options := start(t, s, testdb.Options{}), anyArgs, []string{"", "&interpolateParams=true"}
		if r.postgres() {
			cases, options = slices.Concat(anyArgs, postgresArgs), []string{"&default_query_exec_mode=describe_exec", "&default_query_exec_mode=exec"}
		}
		for _, option := range options {
			svc := r.open(t, r.url()+option)
			for _, c := range cases {
				r.admin(t, "drop table if exists notes", "create table notes (body "+c.column+")")
				want, got := r.store(t, svc.View("Plain"), c.arg, func() {}), r.store(t, svc.View("Replay"), c.arg, r.proxy.CutAll)
				assert.Equal(t, want, got, "%#v as %s, with %q", c.arg, c.column, option)
			}
		}
	})
}

// store returns what an argument is stored as, or "refused". lose is called before the commit.
func (r *rig) store(t *testing.T, v h.View, arg any, lose func()) string {
	r.admin(t, "delete from notes")
	ctx, tx := begin(t, v)
	if err := tx.Exec(ctx, "insert into notes values (?)", arg); err != nil {
		require.NoError(t, tx.Rollback())
		return "refused"
	}
	lose()
	require.NoError(t, tx.Commit(), "%#v", arg)
	return h.Column[string](t, r.Nodes[0], "select coalesce("+r.Pick("body::text", "cast(body as char)")+", 'NULL') from notes")[0]
}
