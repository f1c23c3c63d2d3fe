// Package cuts takes the transactions of GORM, sqlx and pgx through each cut of package pooltest,
// and compares what the caller is told with what is stored. It also tests what that package needs
// a real server for.
package cuts

import (
	"context"
	"database/sql"
	"path"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/pool/pooltest"
	"github.com/standfast-db/standfast/stdlib"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// Author and Book have generated keys, and nothing that would refuse a doubled row.
type Author struct {
	ID    int64
	Name  string
	Books []Book
}

type Book struct {
	ID       int64
	AuthorID int64 `db:"author_id"`
	Title    string
}

// rig is a server with the tables authors and books.
type rig struct {
	h.Suite
	*testdb.Cluster
}

func start(t *testing.T, s h.Suite, opts testdb.Options) rig {
	r := rig{s, s.Start(t, opts)}
	key := s.Pick("id bigserial primary key", "id bigint auto_increment primary key")
	r.admin(t, "create table authors ("+key+", name text not null)")
	r.admin(t, "create table books ("+key+", author_id bigint not null, title text not null, foreign key (author_id) references authors (id))")
	return r
}

func (r rig) admin(t *testing.T, statement string) {
	t.Helper()
	_, err := r.Nodes[0].Admin().ExecContext(h.Context(t), statement)
	require.NoError(t, err)
}

func (r rig) urlWith(option string) string {
	if strings.Contains(r.URL(), "?") {
		return r.URL() + "&" + option
	}
	return r.URL() + "?" + option
}

// reset leaves one author, who has no book.
func (r rig) reset(t *testing.T) Author {
	r.admin(t, "delete from books")
	r.admin(t, "delete from authors")
	r.admin(t, "insert into authors (name) values ('Austen')")
	return r.stored(t)[0]
}

// stored returns all rows in the order of their keys, as the server's superuser sees them.
func (r rig) stored(t *testing.T) (authors []Author) {
	node := r.Nodes[0]
	names := h.Column[string](t, node, "select name from authors order by id")
	for i, id := range h.Column[int64](t, node, "select id from authors order by id") {
		author := Author{ID: id, Name: names[i]}
		own := " from books where author_id = " + r.Pick("$1", "?") + " order by id"
		titles := h.Column[string](t, node, "select title"+own, id)
		for j, book := range h.Column[int64](t, node, "select id"+own, id) {
			author.Books = append(author.Books, Book{ID: book, AuthorID: id, Title: titles[j]})
		}
		authors = append(authors, author)
	}
	return authors
}

// work is a transaction. It is given the author who is there, and returns all authors as it takes
// them to be afterwards, with the keys that it has been told.
type work func(ctx context.Context, t *testing.T, db *sql.DB, first Author) ([]Author, error)

// promise is what an option of the URL says of a lost transaction.
type promise struct {
	option      string
	mayRollBack bool
}

var promises = []promise{
	{option: "exactly_once", mayRollBack: true},
	{option: "transaction_replay"},
}

// check runs do at each cut, under each promise.
func (r rig) check(t *testing.T, name string, do work) {
	for _, p := range promises {
		t.Run(name+"/"+p.option, func(t *testing.T) {
			pooltest.EachCut(t, r.urlWith(p.option+"=true"), func(t *testing.T, db *sql.DB) {
				first := r.reset(t)
				told, err := do(h.Context(t), t, db, first)
				if err != nil && p.mayRollBack && runName(t) != undisturbed {
					require.ErrorIs(t, err, failover.ErrRolledBack)
					told, err = []Author{first}, nil
				}
				require.NoError(t, err)
				assert.Equal(t, told, r.stored(t))
			})
		})
	}
}

const undisturbed = "undisturbed"

func runName(t *testing.T) string { return path.Base(t.Name()) }

func pgxView(t *testing.T, db *sql.DB) *pool.Pgx {
	registry, err := stdlib.Registry(db)
	require.NoError(t, err)
	handle, err := registry.Get("default")
	require.NoError(t, err)
	view, err := handle.Pgx()
	require.NoError(t, err)
	return view
}

// onPostgres names its subtest as the harness does, so that a run on MySQL leaves it out.
func onPostgres(t *testing.T, opts testdb.Options, test func(*testing.T, rig)) {
	t.Run("postgres", func(t *testing.T) { test(t, start(t, h.Suite{Engine: dsn.Postgres}, opts)) })
}
