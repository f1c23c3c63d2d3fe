package auditsql

import (
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	gomysql "github.com/go-sql-driver/mysql"

	"github.com/standfast-db/standfast/internal/audit/spool"
	"github.com/standfast-db/standfast/internal/engine/servererr"
)

// insertForm is the text that differs between the kinds of INSERT.
type insertForm struct {
	head string
	// beforeID and afterID surround the ID of the first row.
	beforeID, afterID string
}

var (
	// strictInsert makes the server refuse a value that it would otherwise cut or
	// change. MariaDB reads the first comment, and MySQL 8 the second. On a server
	// that reads neither and whose own mode is not strict, the sum overflows, so
	// that the statement fails before it stores anything.
	strictInsert = insertForm{
		head:     "/*M! SET STATEMENT sql_mode='STRICT_ALL_TABLES' FOR */ INSERT /*+ SET_VAR(sql_mode='STRICT_ALL_TABLES') */ INTO ",
		beforeID: "IF(~0+(INSTR(@@sql_mode,'STRICT_')=0),", afterID: ",NULL)",
	}
	plainInsert    = insertForm{head: "INSERT INTO "}
	ignoringInsert = insertForm{head: "INSERT IGNORE INTO "}
)

// isLenient reports whether strictInsert failed because the mode is not strict.
func isLenient(err error) bool { return servererr.MySQLNumber(err) == 1690 }

// safePacket is the size of statement that any server is taken to accept.
const safePacket = 16 << 10

var (
	errPacket        = errors.New("the entry does not fit in the server's max_allowed_packet")
	errHiddenWarning = errors.New("the server may have cut the entry, and max_error_count hides its warnings")
)

type mysql struct {
	table     string
	inCatalog string // the condition that finds the table in information_schema
}

// newMySQL takes the quoted name, and its parts, which need no escaping.
func newMySQL(table string, parts []string) mysql {
	schema := "DATABASE()"
	if len(parts) == 2 {
		schema = "'" + parts[0] + "'"
	}
	return mysql{table, "table_schema = " + schema + " AND table_name = '" + parts[len(parts)-1] + "'"}
}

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

func (m mysql) creation() string { return m.ddl() }

func (m mysql) insert(ctx context.Context, c conn, entries []*spool.Entry) (*followUp, error) {
	err := m.exec(ctx, c, strictInsert, entries)
	if !isDuplicateID(err, entries) && !isLenient(err) {
		return nil, err
	}
	return &followUp{run: func(tx conn) error {
		return (&mysqlTx{mysql: m, tx: tx, lenient: isLenient(err)}).run(ctx, entries)
	}}, nil
}

// isDuplicateID reports whether err is a duplicate-key error that names one of
// the entries' IDs. A clash on another unique key does not count.
func isDuplicateID(err error, entries []*spool.Entry) bool {
	if servererr.MySQLNumber(err) != 1062 {
		return false
	}
	message := err.Error() // it quotes the key's values, joined by dashes
	return slices.ContainsFunc(entries, func(e *spool.Entry) bool {
		return strings.Contains(message, "'"+e.ID) || strings.Contains(message, "-"+e.ID)
	})
}

// exec writes all text as hexadecimal literals. Those mean the same in every
// SQL mode and connection character set, and a batch of any size takes one
// round trip and no prepared statement.
func (m mysql) exec(ctx context.Context, c conn, form insertForm, entries []*spool.Entry) error {
	size := len(form.head) + len(m.table) + 200
	for _, e := range entries {
		size += 2*e.Size() + 220
	}
	query := append(make([]byte, 0, size), form.head+m.table+" "+columns+" VALUES "...)
	beforeID, afterID := form.beforeID, form.afterID
	for _, e := range entries {
		query = append(append(query, '('), beforeID...)
		query = append(appendText(query, "_ascii", e.ID), afterID...)
		beforeID, afterID = "", ""
		query = e.Time.UTC().AppendFormat(query, ",'2006-01-02 15:04:05.000000'")
		for _, text := range []string{e.Logger, e.Actor, e.Action, e.Resource, e.Outcome, string(e.Details)} {
			query = appendText(append(query, ','), "_utf8mb4", text)
		}
		query = append(query, "),"...)
	}
	query = query[:len(query)-1]
	if len(query) > safePacket {
		// The server hangs up on a larger one, which would look like an outage.
		rows, err := c.query(ctx, "SELECT @@max_allowed_packet")
		if err != nil {
			return err
		}
		if limit, err := strconv.Atoi(rows[0][0]); err == nil && len(query)+1 >= limit {
			return fmt.Errorf("%w: it needs %d bytes of %d", errPacket, len(query)+2, limit)
		}
	}
	_, err := c.exec(ctx, string(query))
	return err
}

func appendText(query []byte, charset, text string) []byte {
	query = append(append(query, charset...), " X'"...)
	return append(hex.AppendEncode(query, []byte(text)), '\'')
}

func (mysql) classify(err error) errorClass {
	if errors.Is(err, errPacket) || errors.Is(err, errHiddenWarning) || errors.Is(err, gomysql.ErrPktTooLarge) {
		return classBadEntry
	}
	switch servererr.MySQLNumber(err) {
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
