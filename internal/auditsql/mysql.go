package auditsql

import (
	"context"
	"database/sql"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	gomysql "github.com/go-sql-driver/mysql"

	"github.com/standfast-db/standfast/internal/spool"
)

// strictInsert makes the server refuse a value that it would otherwise cut or
// change, whatever its SQL mode. MariaDB reads the first comment, MySQL 8 the second.
const strictInsert = "/*M! SET STATEMENT sql_mode='STRICT_ALL_TABLES' FOR */ INSERT /*+ SET_VAR(sql_mode='STRICT_ALL_TABLES') */ INTO "

// safePacket is the size of statement that any server is taken to accept.
const safePacket = 16 << 10

var errPacket = errors.New("the entry does not fit in the server's max_allowed_packet")

type mysql struct{ table string }

// ddl avoids the JSON type, which limits depth and rounds large numbers.
func (m mysql) ddl() string {
	return "CREATE TABLE IF NOT EXISTS " + m.table + ` (
  id        CHAR(36) CHARACTER SET ascii NOT NULL PRIMARY KEY,
  logged_at DATETIME(6) NOT NULL,
  logger    MEDIUMTEXT  NOT NULL,
  actor     MEDIUMTEXT  NOT NULL,
  action    MEDIUMTEXT  NOT NULL,
  resource  MEDIUMTEXT  NOT NULL,
  outcome   MEDIUMTEXT  NOT NULL,
  details   MEDIUMTEXT  NOT NULL
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin`
}

// insert uses a plain INSERT, and after a duplicate ID retries with the entries
// that are missing. INSERT IGNORE would hide other errors, and ON DUPLICATE KEY
// UPDATE needs the UPDATE privilege.
func (m mysql) insert(ctx context.Context, db *sql.DB, entries []*spool.Entry) error {
	for len(entries) > 0 {
		err := m.exec(ctx, db, entries)
		if !isDuplicateID(err, entries) {
			return err
		}
		if len(entries) == 1 {
			return nil
		}
		missing, err := m.missing(ctx, db, entries)
		number := mysqlNumber(err)
		selectDenied := number == 1142 || number == 1143 // on the table, or on the column
		if err != nil && !selectDenied {
			return err
		}
		if err != nil || len(missing) == len(entries) {
			// The user may not read the table, or the batch holds an ID twice.
			return m.insertEach(ctx, db, entries)
		}
		entries = missing
	}
	return nil
}

func (m mysql) insertEach(ctx context.Context, db *sql.DB, entries []*spool.Entry) error {
	for i := range entries {
		if err := m.insert(ctx, db, entries[i:i+1]); err != nil {
			return err
		}
	}
	return nil
}

// isDuplicateID reports whether err is a duplicate-key error that names one of
// the entries' IDs. A clash on another unique key does not count.
func isDuplicateID(err error, entries []*spool.Entry) bool {
	if mysqlNumber(err) != 1062 {
		return false
	}
	message := err.Error()
	return slices.ContainsFunc(entries, func(e *spool.Entry) bool { return strings.Contains(message, "'"+e.ID) })
}

// exec writes all text as hexadecimal literals. Those mean the same in every
// SQL mode and connection character set, and a batch of any size takes one
// round trip and no prepared statement.
func (m mysql) exec(ctx context.Context, db *sql.DB, entries []*spool.Entry) error {
	size := len(strictInsert) + len(m.table) + 100
	for _, e := range entries {
		size += 2*e.Size() + 220
	}
	query := append(make([]byte, 0, size), strictInsert+m.table+" "+columns+" VALUES "...)
	for _, e := range entries {
		query = appendText(append(query, '('), "_ascii", e.ID)
		query = e.Time.UTC().AppendFormat(query, ",'2006-01-02 15:04:05.000000'")
		for _, text := range []string{e.Logger, e.Actor, e.Action, e.Resource, e.Outcome, string(e.Details)} {
			query = appendText(append(query, ','), "_utf8mb4", text)
		}
		query = append(query, "),"...)
	}
	query = query[:len(query)-1]
	if len(query) > safePacket {
		// The server hangs up on a larger one, which would look like an outage.
		var limit int
		if err := db.QueryRowContext(ctx, "SELECT @@max_allowed_packet").Scan(&limit); err != nil {
			return err
		}
		if len(query)+1 >= limit {
			return fmt.Errorf("%w: it needs %d bytes of %d", errPacket, len(query)+2, limit)
		}
	}
	_, err := db.ExecContext(ctx, string(query))
	return err
}

func appendText(query []byte, charset, text string) []byte {
	query = append(append(query, charset...), " X'"...)
	return append(hex.AppendEncode(query, []byte(text)), '\'')
}

// missing returns the entries whose IDs are not in the table.
func (m mysql) missing(ctx context.Context, db *sql.DB, entries []*spool.Entry) ([]*spool.Entry, error) {
	query := []byte("SELECT id FROM " + m.table + " WHERE id IN (")
	for _, e := range entries {
		query = append(appendText(query, "_ascii", e.ID), ',')
	}
	query[len(query)-1] = ')'
	rows, err := db.QueryContext(ctx, string(query))
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	present := make(map[string]bool, len(entries))
	for rows.Next() {
		var id string
		if err := rows.Scan(&id); err != nil {
			return nil, err
		}
		present[id] = true
	}
	return slices.DeleteFunc(slices.Clone(entries), func(e *spool.Entry) bool { return present[e.ID] }), rows.Err()
}

func (mysql) classify(err error) errorClass {
	if errors.Is(err, errPacket) || errors.Is(err, gomysql.ErrPktTooLarge) {
		return classBadEntry
	}
	switch mysqlNumber(err) {
	case 1146:
		return classNoTable
	case 1062, 1369, 1452, 3819, 4025, // a unique key, foreign key or check
		1264, 1265, 1292, 1300, 1366, 1406, 3988, // a value that its column cannot hold
		3140, 3157, // JSON
		1118, 1153, // too large
		1526, // no partition
		1644: // a trigger's SIGNAL
		return classBadEntry
	}
	// A trigger's SIGNAL may choose its own number.
	if server, ok := errors.AsType[*gomysql.MySQLError](err); ok && string(server.SQLState[:2]) == "45" {
		return classBadEntry
	}
	return classOther
}

func mysqlNumber(err error) uint16 {
	if server, ok := errors.AsType[*gomysql.MySQLError](err); ok {
		return server.Number
	}
	return 0
}
