package commits

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/sqltext"
)

type postgres struct{}

func (postgres) quote(identifier string) string { return pgx.Identifier{identifier}.Sanitize() }
func (postgres) literal(k key) string           { return "'" + k.String() + "'" }
func (postgres) selectKey(column string) string { return column }
func (postgres) deleteFrom(table string) string { return "DELETE FROM " + table }

func (postgres) needNotLast() string { return "SET LOCAL synchronous_commit = off; " }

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

func (postgres) onDuplicateSet(column, value string) string {
	return " ON CONFLICT (id) DO UPDATE SET " + column + " = " + value
}

func (p postgres) locate(ctx context.Context, conn engine.Conn, name []string) (place, error) {
	rows, err := conn.Text(ctx, `SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SELECT current_user, (SELECT nspname
FROM pg_catalog.pg_class c JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace WHERE c.oid = pg_catalog.to_regclass('`+quoteName(p, name...)+`'))`)
	row, err := oneRow(2, rows, err)
	if err != nil {
		return place{}, err
	}
	at := place{role: row[0]}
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

func (p postgres) setRole(role string) string { return "SET LOCAL ROLE " + p.quote(role) + "; " }

func (p postgres) runBriefly(ctx context.Context, conn engine.Conn, at place, statement string) error {
	_, err := p.run(ctx, conn, at, fmt.Sprintf("SET LOCAL lock_timeout = %d; %s", lockWait.Milliseconds(), statement))
	if code := pgCode(err); code == "55P03" || code == "57014" { // the second is a shorter statement_timeout
		return fmt.Errorf("%w: %w", errLocked, err)
	}
	return err
}

func (p postgres) checkCreate(ctx context.Context, conn engine.Conn, table string) error {
	_, err := conn.Text(ctx, "BEGIN; "+p.ddl(table))
	_, rollbackErr := conn.Text(ctx, "ROLLBACK")
	return cmp.Or(err, rollbackErr)
}

func (postgres) isNoTable(err error) bool { return pgCode(err) == "42P01" }

func pgCode(err error) string {
	if server, ok := errors.AsType[*pgconn.PgError](err); ok {
		return server.Code
	}
	return ""
}

// txQuery asks about the caller's transaction. A write to a foreign table gives it no id.
const txQuery = `SELECT pg_catalog.txid_current_if_assigned() IS NOT NULL OR EXISTS (SELECT FROM pg_catalog.pg_foreign_server),
pg_catalog.current_setting('transaction_read_only'), current_user`

// mark asks the server unless the statements leave no question. A marker would make a writer
// of a transaction that has only read, and fail one that is read-only or has another role.
func (p postgres) mark(ctx context.Context, conn engine.Conn, at place, insert string, tx Tx) (Cover, string, error) {
	plain := !tx.Work.Has(sqltext.Configures | sqltext.Unknown)
	if plain && tx.ReadOnly && !tx.Work.Has(sqltext.Notifies) {
		return NothingWritten, "", nil
	}
	if !plain || !tx.Work.Has(sqltext.Writes) {
		rows, err := conn.Text(ctx, txQuery)
		row, err := oneRow(3, rows, err)
		if err != nil {
			return Unmarked, "", err
		}
		switch wrote, readOnly, role := row[0] == "t", row[1] == "on", row[2]; {
		case !wrote && !tx.Work.Has(sqltext.Notifies):
			return NothingWritten, "", nil
		case readOnly:
			return Unmarked, "", nil
		case role != at.role: // deferred triggers run at the commit, and need the caller's
			insert = p.setRole(at.role) + insert + "; " + p.setRole(role)
		}
	}
	switch {
	case at.table == "":
		return Unmarked, "", nil
	case tx.CanJoinCommit: // an error in the insert keeps the server from the commit
		return Marked, insert + "; commit", nil
	}
	_, err := conn.Text(ctx, insert)
	return Marked, "", err
}

// endOrphan knows the session by its number, or behind a pooler by the marker in its query.
// One that waits for the standby has committed, and ending it would show its rows too soon.
func (p postgres) endOrphan(ctx context.Context, conn engine.Conn, o orphan) error {
	match := "false"
	if conn.Session().CanEnd(o.session) { // a later session may have got its number
		match = fmt.Sprintf("pid = %d AND backend_start <= pg_catalog.clock_timestamp() - interval '%d microseconds'",
			o.session.ID, time.Since(o.session.Opened).Microseconds())
	}
	if o.commitSent() {
		match += " OR state = 'active' AND pg_catalog.strpos(query, " + p.literal(o.marker) + ") > 0"
	} else if match == "false" {
		return nil
	}
	_, err := conn.Text(ctx, `SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SET LOCAL ROLE NONE;
SELECT pg_catalog.pg_terminate_backend(pid) FROM pg_catalog.pg_stat_activity
WHERE usename = session_user AND pid <> pg_catalog.pg_backend_pid() AND wait_event IS DISTINCT FROM 'SyncRep' AND (`+match+`)`)
	return err
}
