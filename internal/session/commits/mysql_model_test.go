package commits

import (
	"cmp"
	"context"
	"database/sql/driver"
	"regexp"
	"strconv"
	"strings"

	gomysql "github.com/go-sql-driver/mysql"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	my "github.com/standfast-db/standfast/internal/engine/mysql"
	"github.com/standfast-db/standfast/internal/engine/servererr"
	"github.com/standfast-db/standfast/internal/wire"
)

// mysqlDriver lets the MySQL dialect run on dbmodel. Its connections translate each statement into
// PostgreSQL's, and each error back. What they do not translate, the model does not know.
type mysqlDriver struct {
	postgres engine.Driver
	// binlogOff is sql_log_bin = 0, myISAM is the table's storage engine, and replicates is for any writer.
	binlogOff, myISAM, replicates bool
	// oddCatalog has the table's entry lack a column.
	oddCatalog bool
	// sourceQueries counts the calls of WriterSource.
	sourceQueries int
	// lookedIn is the expression for the schema in which the table was last looked for.
	lookedIn string
}

func (*mysqlDriver) LastWords(error) engine.Loss { return engine.Kept }

func (*mysqlDriver) Classify(err error) engine.Class { return new(my.Driver).Classify(err) }

func (d *mysqlDriver) Connect(ctx context.Context, addr dsn.Addr, transport *wire.Transport) (engine.Conn, error) {
	conn, err := d.postgres.Connect(ctx, addr, transport)
	return &mysqlConn{conn, d, addr}, err
}

type mysqlConn struct {
	engine.Conn
	driver *mysqlDriver
	addr   dsn.Addr
}

func (c *mysqlConn) Probe(ctx context.Context) (engine.Report, error) {
	r, err := c.Conn.Probe(ctx)
	return engine.Report{Writer: r.Writer, BootID: r.BootID, ServerID: c.addr.String(), Origin: c.addr.String()}, asMySQLError(err)
}

func (c *mysqlConn) WriterSource(context.Context) (engine.Source, error) {
	if c.driver.sourceQueries++; c.driver.replicates {
		return engine.Replicating, nil
	}
	return engine.NotReplicating, nil
}

var (
	mysqlLocate = regexp.MustCompile(`^SELECT table_schema, engine, transactions FROM .+ WHERE table_schema = (.+) AND table_name = 'standfast_commits' LIMIT 1$`)

	translations = []struct {
		from *regexp.Regexp
		to   string
	}{
		{regexp.MustCompile("`shop`"), `"public"`},
		{regexp.MustCompile("`"), `"`},
		{regexp.MustCompile(`x('\w{32}')`), `$1`},
		{regexp.MustCompile(`UNIX_TIMESTAMP\(\) \* 1000`), postgres{}.nowMillis()},
		{regexp.MustCompile(`HEX\((\w+)\)`), `$1`},
		{regexp.MustCompile(`ON DUPLICATE KEY UPDATE`), `ON CONFLICT (id) DO UPDATE SET`},
		{regexp.MustCompile(`VALUES \(('\w+', 0)\) ON`), `SELECT $1 ON`},
		{regexp.MustCompile(`SELECT ('\w+', 1) FROM DUAL WHERE @@sql_log_bin`), `VALUES ($1)`},
		{regexp.MustCompile(` AS done UNION ALL SELECT `), `, `},
		{regexp.MustCompile(`^.+ DELETE .+ (\S+) FROM \(SELECT (.+) AS done\) AS list STRAIGHT_JOIN .+ ON id = done$`), `DELETE FROM $1 WHERE id IN ($2)`},
	}
)

func (c *mysqlConn) Text(ctx context.Context, query string) ([][]string, error) {
	if m := mysqlLocate.FindStringSubmatch(query); m != nil {
		c.driver.lookedIn = m[1]
		return c.locate(ctx)
	}
	if strings.HasSuffix(query, "(id INT, id INT)") {
		err := postgres{}.checkCreate(ctx, c.Conn, `"standfast_commits"`)
		return nil, cmp.Or[error](asMySQLError(err), &gomysql.MySQLError{Number: errDuplicateColumn})
	}
	for _, t := range translations {
		query = t.from.ReplaceAllString(query, t.to)
	}
	rows, err := c.Conn.Text(ctx, query)
	return rows, asMySQLError(err)
}

func (c *mysqlConn) locate(ctx context.Context) ([][]string, error) {
	switch at, err := (postgres{}).locate(ctx, c.Conn, []string{DefaultName}); {
	case at.table == "":
		return nil, asMySQLError(err)
	case c.driver.oddCatalog:
		return [][]string{{"shop", "InnoDB"}}, nil
	case c.driver.myISAM:
		return [][]string{{"shop", "MyISAM", "NO"}}, nil
	}
	return [][]string{{"shop", "InnoDB", "YES"}}, nil
}

// Exec is for the marker. As on MySQL, the transaction outlasts an error.
func (c *mysqlConn) Exec(ctx context.Context, query string, _ []driver.NamedValue) (driver.Result, error) {
	if c.driver.binlogOff && strings.HasSuffix(query, "@@sql_log_bin") {
		return driver.RowsAffected(0), nil
	}
	_, err := c.Text(ctx, "savepoint marker; "+query)
	if err == nil {
		return driver.RowsAffected(1), nil
	}
	undo := "rollback to savepoint marker"
	if c.driver.Classify(err) == engine.Conflict {
		undo = "rollback"
	}
	_, _ = c.Text(ctx, undo) // it fails only if the connection is lost
	return nil, err
}

func asMySQLError(err error) error {
	code := servererr.PostgresCode(err)
	if code == "" {
		return err
	}
	number, known := map[string]int{"42P01": errNoSuchTable, "55P03": errLockWaitTimeout, "57014": errInterrupted,
		"25006": 1836, "23505": 1062, "42501": 1142, "40P01": 1213}[code]
	if !known {
		number, _ = strconv.Atoi(strings.TrimPrefix(code, "M"))
	}
	return &gomysql.MySQLError{Number: uint16(number), Message: code}
}
