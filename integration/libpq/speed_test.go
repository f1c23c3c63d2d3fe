package libpq

import (
	"database/sql"
	"testing"

	"github.com/lib/pq"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/testing/testdb"
)

func BenchmarkBothDrivers(b *testing.B) {
	node := postgres.Start(b, testdb.Options{}).Nodes[0]
	_, err := node.Admin().Exec("alter role " + testdb.User + " password " + pq.QuoteLiteral(testdb.Password)) // see admitLibpq
	require.NoError(b, err)
	const query = "select count(*), $2::text from items where id = $1"
	for _, driver := range []string{plainDriver, ourDriver} {
		db, err := sql.Open(driver, at(node.Addr))
		require.NoError(b, err)
		stmt, err := db.Prepare(query)
		require.NoError(b, err)
		for name, call := range map[string]func() *sql.Row{
			"query":                     func() *sql.Row { return db.QueryRow(query, 1, "a") },
			"query with a backslash":    func() *sql.Row { return db.QueryRow(query, 1, `\`) },
			"prepared":                  func() *sql.Row { return stmt.QueryRow(1, "a") },
			"prepared with a backslash": func() *sql.Row { return stmt.QueryRow(1, `\`) },
		} {
			b.Run(name+"/"+driver, func(b *testing.B) {
				for b.Loop() {
					require.NoError(b, call().Scan(new(int), new(string)))
				}
			})
		}
		b.Run("copy of 10000 rows/"+driver, func(b *testing.B) {
			for b.Loop() {
				tx, err := db.Begin()
				require.NoError(b, err)
				stmt, err := tx.Prepare("copy items from stdin")
				for id := 0; id < 10_000 && err == nil; id++ {
					_, err = stmt.Exec(id)
				}
				require.NoError(b, err)
				require.NoError(b, stmt.Close())
				require.NoError(b, tx.Rollback())
			}
		})
		require.NoError(b, db.Close())
		_, err = node.Admin().Exec("truncate items")
		require.NoError(b, err)
	}
}
