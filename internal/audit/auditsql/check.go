package auditsql

import (
	"context"
	"database/sql"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/standfast-db/standfast/internal/audit/spool"
	pg "github.com/standfast-db/standfast/internal/engine/postgres"
	"github.com/standfast-db/standfast/internal/engine/servererr"
)

// Check returns why Insert would store no entry, or nil. It leaves no row, and
// makes no table.
func (t *Table) Check(ctx context.Context, db *sql.DB) error {
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // nothing is committed, whatever it returns
	c := sqlConn{tx}
	err = t.dialect.checkInsert(ctx, c)
	if t.classify(err) != classNoTable {
		if err != nil {
			return fmt.Errorf("the table %s cannot be filled: %w", t.name, err)
		}
		return nil
	}
	if err := t.dialect.checkCreate(ctx, c); err != nil {
		return t.notMade(err)
	}
	return nil
}

// checkInsert inserts an entry, which Check rolls back.
func (p *postgres) checkInsert(ctx context.Context, tx conn) error {
	sample := &spool.Entry{ID: uuid.NewString(), Time: time.Now(), Details: []byte("{}")}
	_, _, err := p.insertNew(ctx, tx, []*spool.Entry{sample}, new(pg.CommitWatch))
	if p.classify(err) == classBadEntry && !isNoPartition(err) {
		return nil // a rule of the site's refuses the sample, and may take real entries
	}
	return err
}

func (p *postgres) checkCreate(ctx context.Context, tx conn) error {
	_, err := tx.exec(ctx, p.creation())
	return err
}

// checkInsert inserts no row, as the table's engine may be unable to undo one.
func (m mysql) checkInsert(ctx context.Context, tx conn) error {
	_, err := tx.exec(ctx, strictInsert.head+m.table+" "+columns+" SELECT '', NOW(), '', '', '', '', '', '' FROM DUAL WHERE 1 = 0")
	if err != nil {
		return err
	}
	if err := m.checkDefaults(ctx, tx); err != nil {
		return err
	}
	rows, err := tx.query(ctx, "SELECT LOWER(GROUP_CONCAT(column_name)) FROM information_schema.statistics"+
		" WHERE non_unique = 0 AND column_name IS NOT NULL AND "+m.inCatalog+" GROUP BY index_name")
	if err != nil || slices.ContainsFunc(rows, func(row []string) bool { return uniqueKey{columns: strings.Split(row[0], ",")}.stopsRepeats() }) {
		return err
	}
	// A view has no keys of its own.
	if rows, err = tx.query(ctx, "SELECT 1 FROM information_schema.tables WHERE table_type = 'BASE TABLE' AND "+m.inCatalog); len(rows) > 0 {
		return errNoKey
	}
	return err
}

// checkDefaults looks for an added column that would get no value. MariaDB refuses even an
// insert of no rows then, but MySQL only looks when it has a row.
func (m mysql) checkDefaults(ctx context.Context, tx conn) error {
	ours := strings.NewReplacer("(", "", ")", "", " ", "").Replace(columns)
	rows, err := tx.query(ctx, "SELECT column_name FROM information_schema.columns JOIN information_schema.tables USING (table_schema, table_name)"+
		" WHERE "+m.inCatalog+" AND table_type = 'BASE TABLE' AND NOT FIND_IN_SET(LOWER(column_name), '"+ours+"')"+
		" AND is_nullable = 'NO' AND column_default IS NULL AND data_type <> 'enum' AND extra NOT RLIKE 'auto_increment|GENERATED'"+
		" /*M! AND FALSE */ LIMIT 1")
	if len(rows) > 0 {
		return fmt.Errorf("its column %s needs a default, unless a trigger fills it", rows[0][0])
	}
	return err
}

// checkCreate asks for a table that cannot exist, since MySQL cannot roll DDL
// back. The server looks at the privileges before the columns.
func (m mysql) checkCreate(ctx context.Context, tx conn) error {
	const duplicateColumn = 1060
	_, err := tx.exec(ctx, "CREATE TABLE "+m.table+" (id INT, id INT)")
	if servererr.MySQLNumber(err) == duplicateColumn {
		return nil
	}
	return err
}
