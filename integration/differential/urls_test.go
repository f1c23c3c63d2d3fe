package differential

import (
	"database/sql"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	_ "github.com/standfast-db/standfast/stdlib"
)

// openString opens a connection string as a program does, in which only the driver's name differs.
func (r *run) openString(text string) *client {
	driver := "standfast"
	if r.plain {
		driver = r.Pick("pgx", "mysql")
	}
	db, err := sql.Open(driver, text)
	require.NoError(r.t, err)
	r.t.Cleanup(func() { require.NoError(r.t, db.Close()) })
	return &client{run: r, db: db}
}

// overSocket reports whether the server sees the client on its Unix socket.
func (c *client) overSocket() (unix bool) {
	query := c.Pick("select inet_client_addr() is null",
		"select host = 'localhost' from information_schema.processlist where id = connection_id()")
	require.NoError(c.t, c.db.QueryRowContext(c.ctx(), query).Scan(&unix))
	return unix
}

// withLogin returns a connection string with the test's user and password, and then an address.
func (r *run) withLogin(address string) string {
	if r.Engine == dsn.Postgres {
		return fmt.Sprintf("postgres://%s@%s", url.UserPassword(testdb.User, testdb.Password), address)
	}
	return fmt.Sprintf("%s:%s@%s", testdb.User, testdb.Password, address)
}

// Cloud SQL's proxy names its sockets project:region:instance.
func TestSocketWithColonsInItsPath(t *testing.T) {
	compare(t, func(t *testing.T, r *run) {
		node := r.trio().Nodes[0]
		dir, err := os.MkdirTemp("", "sql") // the test's own is too long for a socket
		require.NoError(t, err)
		t.Cleanup(func() { require.NoError(t, os.RemoveAll(dir)) })
		path := filepath.Join(dir, "p:r:i")
		require.NoError(t, os.Symlink(node.SocketPath(), path))

		c := r.openString(r.withLogin(r.Pick(
			fmt.Sprintf("localhost:%d/%s?host=%s", node.Addr.Port, testdb.Database, path),
			fmt.Sprintf("unix(%s)/%s", path, testdb.Database))))
		require.NoError(t, c.write(c.ctx()))
		assert.True(t, c.overSocket())
	})
}

// PostgreSQL's options replace the address, and go-sql-driver needs no network before it.
func TestOtherWaysToWriteAnAddress(t *testing.T) {
	compare(t, func(t *testing.T, r *run) {
		primary, standby := r.primary(), r.trio().Nodes[1].Addr
		c := r.openString(r.withLogin(r.Pick(
			fmt.Sprintf("%s/postgres?port=%d&dbname=%s", standby, primary.Port, testdb.Database),
			fmt.Sprintf("(%s)/%s", primary, testdb.Database))))
		require.NoError(t, c.write(c.ctx()))
		assert.Equal(t, primary.Port, c.session().port)
		assert.False(t, c.overSocket())
	})
}
