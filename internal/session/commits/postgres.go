package commits

import (
	"cmp"
	"context"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/standfast-db/standfast/internal/engine"
	pg "github.com/standfast-db/standfast/internal/engine/postgres"
	"github.com/standfast-db/standfast/internal/engine/servererr"
	"github.com/standfast-db/standfast/internal/session/sqltext"
)

type postgres struct{}

func (postgres) quote(identifier string) string { return pgx.Identifier{identifier}.Sanitize() }
func (postgres) literal(k key) string           { return "'" + k.String() + "'" }
func (postgres) selectKey(column string) string { return column }

func (postgres) deletion(table string, literals []string) string {
	return "DELETE FROM " + table + " WHERE id IN (" + strings.Join(literals, ", ") + ")"
}

func (postgres) onlyIn(conn engine.Conn, databaseID string) string {
	return conn.(*pg.Conn).DatabaseIDQuery() + " = '" + databaseID + "'"
}

func (postgres) upkeepSettings() string {
	return "SET LOCAL synchronous_commit = off; SET LOCAL statement_timeout = '20s'; "
}

func (postgres) nowMillis() string {
	return "(extract(epoch from pg_catalog.clock_timestamp()) * 1000)::bigint"
}

func (postgres) ddl(table string) string {
	return `CREATE TABLE IF NOT EXISTS ` + table + ` (
	id uuid PRIMARY KEY,
	applied smallint NOT NULL,
	asked integer NOT NULL DEFAULT 0,
	format_version smallint,
	table_id uuid,
	swept_before bigint
)`
}

func (p postgres) creation(table string) string {
	return pg.CreateShared(p.ddl(table), table, "SELECT, INSERT, UPDATE, DELETE")
}

func (postgres) onDuplicateSet(column, value string) string {
	return " ON CONFLICT (id) DO UPDATE SET " + column + " = " + value
}

func (p postgres) locate(ctx context.Context, conn engine.Conn, name []string) (place, error) {
	rows, err := conn.Text(ctx, `SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SELECT `+otherRole+`, (SELECT nspname
FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace WHERE c.oid = pg_catalog.to_regclass('`+quoteName(p, name...)+`'))`)
	row, err := oneRow(2, rows, err)
	if err != nil {
		return place{}, err
	}
	at := place{role: row[0], schema: row[1]}
	if row[1] != "" {
		at.table = quoteName(p, row[1], name[len(name)-1])
	}
	return at, nil
}

// run reads under READ COMMITTED, as a serializable read could fail the callers' inserts.
// The planner takes a table that is emptied so often for one that is cheap to scan.
func (p postgres) run(ctx context.Context, conn engine.Conn, at place, statement string) ([][]string, error) {
	return conn.Text(ctx, "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SET LOCAL enable_seqscan = off; SET LOCAL jit = off; "+p.setRole(at.role)+statement)
}

const otherRole = "NULLIF(current_user, session_user)"

func (p postgres) setRole(role string) string {
	if role == "" {
		return "SET LOCAL ROLE NONE; "
	}
	return "SET LOCAL ROLE " + p.quote(role) + "; "
}

func (p postgres) checkCreate(ctx context.Context, conn engine.Conn, table string) error {
	_, err := conn.Text(ctx, "BEGIN; "+p.creation(table))
	_, rollbackErr := conn.Text(ctx, "ROLLBACK")
	return cmp.Or(err, rollbackErr)
}

func (postgres) isNoTable(err error) bool { return servererr.PostgresCode(err) == "42P01" }

func (postgres) isTimeout(err error) bool {
	return servererr.PostgresCode(err) == "55P03" || servererr.PostgresCode(err) == "57014"
}

// txQuery asks about the caller's transaction. A write to a foreign table gives it no id, and
// a migration may have dropped the commit table. The catalog is read, as to_regclass would fail
// for a role that may not use the table's schema.
func txQuery(schema, table, databaseID string) string {
	return `SELECT pg_catalog.txid_current_if_assigned() IS NOT NULL OR EXISTS (SELECT FROM pg_catalog.pg_foreign_server),
pg_catalog.current_setting('transaction_read_only'), ` + otherRole + `,
EXISTS (SELECT FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace WHERE nspname = ` + sqltext.PostgresLiteral(schema) + ` AND relname = '` + table + `'),
pg_catalog.quote_literal(pg_catalog.current_setting('synchronous_commit')), ` + databaseID
}

// mark asks the server unless the statements leave no question. A marker would make a writer
// of a transaction that has only read, and fail one that is read-only or has another role.
func (p postgres) mark(ctx context.Context, conn engine.Conn, at place, m *Marker, tx Tx) error {
	plain, notifies := !tx.Work.Has(sqltext.Configures|sqltext.Unknown), tx.Work.Has(sqltext.Notifies)
	if plain && tx.ReadOnly && !notifies {
		m.Cover = NothingWritten
		return nil
	}
	role, hasTable := at.role, at.table != ""
	// Such a transaction can write, and nothing in it can have changed its role.
	ordinaryWrite := plain && tx.Work.Has(sqltext.Writes) && !tx.Work.Has(sqltext.Calls) && !tx.ReadOnly
	// A pooler may move at any time, so only the transaction itself can say which database it is in.
	databaseUnknown := m.server.DatabaseID == ""
	if !ordinaryWrite || databaseUnknown {
		databaseID := "'" + m.server.DatabaseID + "'"
		if databaseUnknown {
			databaseID = conn.(*pg.Conn).DatabaseIDQuery()
		}
		rows, err := conn.Text(ctx, txQuery(at.schema, m.table.name[len(m.table.name)-1], databaseID))
		row, err := oneRow(6, rows, err)
		if err != nil {
			return err
		}
		wrote, readOnly := row[0] == "t", row[1] == "on"
		mayNotify := notifies || tx.Work.Has(sqltext.Calls) && !readOnly
		// An ordinary write that has changed no row may still have fired a trigger that notifies.
		if !wrote && !mayNotify && !ordinaryWrite {
			m.Cover = NothingWritten
			return nil
		}
		m.server.DatabaseID = row[5]
		m.durability = "SET LOCAL synchronous_commit = " + row[4] + "; "
		role, hasTable = row[2], row[3] == "t" && !readOnly
	}
	if !hasTable {
		return nil
	}
	m.Cover = Marked
	if tx.CanJoinCommit && role == at.role {
		m.joined, m.mayPrepare = insertion(at, "$1"), plain
		return nil
	}
	// Deferred triggers run at the commit, and need the caller's role.
	_, err := conn.Text(ctx, p.setRole(at.role)+insertion(at, p.literal(m.key))+"; "+p.setRole(role))
	return err
}
