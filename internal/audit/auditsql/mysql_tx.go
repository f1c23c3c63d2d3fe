package auditsql

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	gomysql "github.com/go-sql-driver/mysql"

	"github.com/standfast-db/standfast/internal/audit/spool"
	"github.com/standfast-db/standfast/internal/engine/servererr"
)

// mysqlTx inserts what one statement could not: entries of which some are in the
// table already, or any entries on a server that would cut their text.
type mysqlTx struct {
	mysql
	tx      conn
	lenient bool // the server's SQL mode is not strict, and a statement cannot change it
	wrote   bool
}

func (m *mysqlTx) run(ctx context.Context, entries []*spool.Entry) error {
	if err := m.insertMissing(ctx, entries); err != nil || m.wrote {
		return err
	}
	return m.awaitStandby(ctx, m.tx, entries[0])
}

// insertMissing uses a plain INSERT, and after a duplicate ID retries with the
// entries that are missing. INSERT IGNORE would hide other errors, and ON
// DUPLICATE KEY UPDATE needs the UPDATE privilege.
func (m *mysqlTx) insertMissing(ctx context.Context, entries []*spool.Entry) error {
	for len(entries) > 0 {
		err := m.insertUncut(ctx, entries)
		if !isDuplicateID(err, entries) {
			m.wrote = m.wrote || err == nil
			return err
		}
		if len(entries) == 1 {
			return nil
		}
		missing, err := m.missing(ctx, entries)
		number := servererr.MySQLNumber(err)
		selectDenied := number == 1142 || number == 1143 // on the table, or on the column
		if err != nil && !selectDenied {
			return err
		}
		if err != nil || len(missing) == len(entries) {
			// The user may not read the table, or the batch holds an ID twice.
			return m.insertEach(ctx, entries)
		}
		entries = missing
	}
	return nil
}

func (m *mysqlTx) insertEach(ctx context.Context, entries []*spool.Entry) error {
	for i := range entries {
		if err := m.insertMissing(ctx, entries[i:i+1]); err != nil {
			return err
		}
	}
	return nil
}

// missing returns the entries whose IDs are not in the table.
func (m *mysqlTx) missing(ctx context.Context, entries []*spool.Entry) ([]*spool.Entry, error) {
	query := []byte("SELECT id FROM " + m.table + " WHERE id IN (")
	for _, e := range entries {
		query = append(appendText(query, "_ascii", e.ID), ',')
	}
	query[len(query)-1] = ')'
	rows, err := m.tx.query(ctx, string(query))
	present := make(map[string]bool, len(rows))
	for _, row := range rows {
		present[row[0]] = true
	}
	return slices.DeleteFunc(slices.Clone(entries), func(e *spool.Entry) bool { return present[e.ID] }), err
}

// insertUncut inserts all entries as they are, or none.
func (m *mysqlTx) insertUncut(ctx context.Context, entries []*spool.Entry) error {
	if !m.lenient {
		err := m.exec(ctx, m.tx, strictInsert, entries)
		if m.lenient = isLenient(err); !m.lenient {
			return err
		}
	}
	return atomically(ctx, m.tx, func() error {
		if err := m.exec(ctx, m.tx, plainInsert, entries); err != nil {
			return err
		}
		return m.changedValue(ctx)
	})
}

// changedValue returns, as an error, a warning that the last statement did not
// store a value as it was given.
func (m *mysqlTx) changedValue(ctx context.Context) error {
	count, err := m.tx.query(ctx, "SHOW COUNT(*) WARNINGS")
	if err != nil || count[0][0] == "0" {
		return err
	}
	warnings, err := m.tx.query(ctx, "SHOW WARNINGS")
	if err != nil {
		return err
	}
	for _, w := range warnings {
		number, _ := strconv.ParseUint(w[1], 10, 16)
		warning := &gomysql.MySQLError{Number: uint16(number), Message: w[2]}
		if w[0] != "Note" && m.classify(warning) == classBadEntry {
			return warning
		}
	}
	if strconv.Itoa(len(warnings)) != count[0][0] {
		return fmt.Errorf("%w: it shows %d of %s", errHiddenWarning, len(warnings), count[0][0])
	}
	return nil
}
