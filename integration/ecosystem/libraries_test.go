// Package ecosystem tests that code written for the plain drivers, and the
// libraries built on them, work the same through Standfast.
package ecosystem

import (
	"database/sql"
	"errors"
	"testing"
	"testing/fstest"
	"time"

	"github.com/jmoiron/sqlx"
	"github.com/pressly/goose/v3"
	"github.com/pressly/goose/v3/lock"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"
	gormmysql "gorm.io/driver/mysql"
	gormpostgres "gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func TestMain(m *testing.M) {
	// Nothing ends the sweeper of GORM's statement cache.
	goleak.VerifyTestMain(m, goleak.IgnoreTopFunction("gorm.io/gorm/internal/lru.NewLRU[...].func1"))
}

// pair is a primary and a standby, behind one alias.
type pair struct {
	h.Suite
	t       *testing.T
	cluster *testdb.Cluster
	svc     *h.Service
	db      *pool.DB
}

func onPairs(t *testing.T, test func(*testing.T, pair)) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		c := s.Start(t, testdb.Options{Nodes: 2})
		svc := s.Open(t, h.Config(alias.Pool{URL: c.URL() + s.Pick("", "?parseTime=true")}))
		test(t, pair{s, t, c, svc, svc.DB("Slow")})
		assert.Zero(t, svc.Alias("Slow").InUse, "the library has given every connection back")
	})
}

// failOver kills the primary, with all its commits on the standby.
func (p pair) failOver() {
	require.NoError(p.t, p.cluster.WaitReplicated(h.Context(p.t)))
	p.cluster.Nodes[0].Kill()
	require.NoError(p.t, p.cluster.Nodes[1].Promote(h.Context(p.t)))
}

// onNewWriter reads one column from the promoted standby, past the pool.
func (p pair) onNewWriter(query string) (values []string) {
	require.NoError(p.t, sqlx.NewDb(p.cluster.Nodes[1].Admin(), "").SelectContext(h.Context(p.t), &values, query))
	return values
}

func TestSqlx(t *testing.T) {
	onPairs(t, func(t *testing.T, p pair) {
		type person struct {
			ID   int64
			Name string
			Note sql.NullString
		}
		const insert = "insert into people (id, name, note) values (:id, :name, :note)"
		ctx, db := h.Context(t), sqlx.NewDb(p.db.DB, p.Pick("pgx", "mysql"))
		db.MustExecContext(ctx, "create table people (id bigint primary key, name text not null, note text)")
		people := []person{{1, "O'Neil", sql.NullString{}}, {2, "Zoe", sql.NullString{String: "x", Valid: true}}}
		_, err := db.NamedExecContext(ctx, insert, people)
		require.NoError(t, err)
		stmt, err := db.PrepareNamedContext(ctx, insert)
		require.NoError(t, err)
		defer stmt.Close()
		stmt.MustExecContext(ctx, person{ID: 3, Name: "before"})

		lost := db.MustBeginTx(ctx, nil)
		lost.NamedStmtContext(ctx, stmt).MustExecContext(ctx, person{ID: 4, Name: "lost"})
		p.failOver()
		require.ErrorIs(t, lost.Commit(), failover.ErrTxUnknown)

		stmt.MustExecContext(ctx, person{ID: 5, Name: "after"})
		tx := db.MustBeginTx(ctx, nil)
		tx.NamedStmtContext(ctx, stmt).MustExecContext(ctx, person{ID: 6, Name: "in a transaction"})
		require.NoError(t, tx.Commit())
		query, args, err := sqlx.In("select * from people where id in (?) order by id", []int{1, 2, 4})
		require.NoError(t, err)
		var got []person
		require.NoError(t, db.SelectContext(ctx, &got, db.Rebind(query), args...))
		assert.Equal(t, people, got)
		assert.ErrorIs(t, db.GetContext(ctx, &person{}, "select * from people where id = 4"), sql.ErrNoRows)
		assert.Equal(t, []string{"1", "2", "3", "5", "6"}, p.onNewWriter("select id from people order by id"))
	})
}

type Customer struct {
	gorm.Model
	Name     string `gorm:"size:50;uniqueIndex"`
	Invoices []Invoice
}

type Invoice struct {
	ID, CustomerID uint
	Cents          int64
}

func gormDialect(engine dsn.Engine, db *pool.DB) gorm.Dialector {
	if engine == dsn.Postgres {
		return gormpostgres.New(gormpostgres.Config{Conn: db.DB})
	}
	return gormmysql.New(gormmysql.Config{Conn: db.DB})
}

func TestGORM(t *testing.T) {
	onPairs(t, func(t *testing.T, p pair) {
		db, err := gorm.Open(gormDialect(p.Engine, p.db), &gorm.Config{Logger: logger.Discard, TranslateError: true})
		require.NoError(t, err)
		db = db.WithContext(h.Context(t))
		prepared := db.Session(&gorm.Session{PrepareStmt: true})

		work := func(db *gorm.DB, name string) {
			require.NoError(t, db.AutoMigrate(&Customer{}, &Invoice{}))
			made := Customer{Name: name, Invoices: []Invoice{{Cents: 100}, {Cents: 250}}}
			require.NoError(t, db.Create(&made).Error)
			require.ErrorIs(t, db.Create(&Customer{Name: name}).Error, gorm.ErrDuplicatedKey)
			undo := errors.New("undo")
			require.NoError(t, db.Transaction(func(tx *gorm.DB) error {
				require.ErrorIs(t, tx.Transaction(func(inner *gorm.DB) error {
					require.NoError(t, inner.Delete(&made).Error)
					return undo
				}), undo)
				return tx.Model(&made.Invoices[0]).Update("cents", 150).Error
			}))
			var read Customer
			require.NoError(t, db.Preload("Invoices").First(&read, made.ID).Error)
			assert.ElementsMatch(t, made.Invoices, read.Invoices)
			assert.WithinDuration(t, made.CreatedAt, read.CreatedAt, time.Millisecond)
		}
		work(db, "a")
		work(prepared, "b")
		require.ErrorIs(t, db.Transaction(func(tx *gorm.DB) error {
			require.NoError(t, tx.Create(&Customer{Name: "lost"}).Error)
			p.failOver()
			return tx.Create(&Customer{Name: "lost too"}).Error
		}), failover.ErrTxUnknown)
		work(db, "c")
		work(prepared, "d")
		assert.Equal(t, []string{"a", "b", "c", "d"}, p.onNewWriter("select name from customers order by name"))
		assert.Equal(t, []string{"1600"}, p.onNewWriter("select sum(cents) from invoices"))
	})
}

func TestGoose(t *testing.T) {
	onPairs(t, func(t *testing.T, p pair) {
		files := fstest.MapFS{
			"1_create.sql": {Data: []byte("-- +goose Up\ncreate table notes (id int);\ninsert into notes values (1);\n-- +goose Down\ndrop table notes;\n")},
			"2_index.sql": {Data: []byte("-- +goose NO TRANSACTION\n-- +goose Up\ncreate index " + p.Pick("concurrently", "") + " by_id on notes (id);\n" +
				"-- +goose Down\ndrop index by_id" + p.Pick("", " on notes") + ";\n")},
			"3_column.sql": {Data: []byte("-- +goose Up\nalter table notes add body text;\nupdate notes set body = 'new';\n-- +goose Down\nalter table notes drop body;\n")},
		}
		var opts []goose.ProviderOption
		if p.Engine == dsn.Postgres { // its advisory lock needs one session throughout
			locker, err := lock.NewPostgresSessionLocker()
			require.NoError(t, err)
			opts = append(opts, goose.WithSessionLocker(locker))
		}
		ctx := h.Context(t)
		migrations, err := goose.NewProvider(goose.Dialect(p.Engine), p.db.DB, files, opts...)
		require.NoError(t, err)
		_, err = migrations.UpTo(ctx, 1)
		require.NoError(t, err)

		p.failOver()
		applied, err := migrations.Up(ctx)
		require.NoError(t, err)
		assert.Len(t, applied, 2)
		assert.Equal(t, []string{"new"}, p.onNewWriter("select body from notes"))
		undone, err := migrations.DownTo(ctx, 0)
		require.NoError(t, err)
		assert.Len(t, undone, 3)
		assert.Equal(t, []string{"0"}, p.onNewWriter("select max(version_id) from goose_db_version"))

		require.NoError(t, migrations.Close()) // which closes the *sql.DB
		assert.NoError(t, p.svc.DB("Slow").PingContext(ctx), "Get returns a handle that works")
	})
}
