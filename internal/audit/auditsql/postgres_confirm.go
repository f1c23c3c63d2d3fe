package auditsql

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/standfast-db/standfast/internal/audit/spool"
	pg "github.com/standfast-db/standfast/internal/engine/postgres"
	"github.com/standfast-db/standfast/internal/engine/servererr"
)

// awaitStandby makes the commit of tx wait for the synchronous standby, which
// then has all earlier commits too. entry is in the table already.
//
// Only a transaction that has written to the WAL waits. So it inserts the entry
// once more, and undoes that. The row is written before its key is found to be
// taken. This needs no privilege but INSERT.
func (p *postgres) awaitStandby(ctx context.Context, tx conn, entry *spool.Entry, watch *pg.CommitWatch) error {
	rows, err := tx.query(ctx, "SELECT current_setting('synchronous_standby_names')")
	if err != nil || rows[0][0] == "" {
		return err
	}
	err = p.insertAndUndo(ctx, tx, entry, watch)
	if isClash(err) {
		return nil
	}
	return err
}

func (*postgres) lacksStandby(ctx context.Context, c conn) (bool, error) {
	rows, err := c.query(ctx, `SELECT 'none' WHERE current_setting('synchronous_standby_names') <> ''
  AND current_setting('synchronous_commit') NOT IN ('off', 'local') AND NOT EXISTS (SELECT FROM pg_catalog.pg_stat_replication)`)
	return len(rows) > 0, err
}

// insertAndUndo returns the error that a plain insert of entry meets.
func (p *postgres) insertAndUndo(ctx context.Context, tx conn, entry *spool.Entry, watch *pg.CommitWatch) error {
	err := atomically(ctx, tx, func() error {
		_, err := p.plain.run(ctx, tx, []*spool.Entry{entry}, watch)
		return cmp.Or(err, errUndo)
	})
	if errors.Is(err, errUndo) {
		return nil
	}
	return err
}

// findRefused returns the error of the first entry that was skipped for a clash
// on a key other than its ID. An insert that names no key skips those silently.
func (p *postgres) findRefused(ctx context.Context, tx conn, entries []*spool.Entry, watch *pg.CommitWatch) error {
	keys, err := p.keys(ctx, tx)
	if err != nil || !slices.ContainsFunc(keys, func(k uniqueKey) bool { return !k.hasID() }) {
		return err
	}
	for _, e := range entries {
		err := p.insertAndUndo(ctx, tx, e, watch)
		clash, _ := errors.AsType[*pgconn.PgError](err)
		isDuplicate := isClash(err) && slices.ContainsFunc(keys, func(k uniqueKey) bool { return k.name == clash.ConstraintName && k.hasID() })
		if err != nil && !isDuplicate {
			return err
		}
	}
	return nil
}

// isClash reports whether err is from a unique or exclusion constraint.
func isClash(err error) bool {
	return servererr.PostgresCode(err) == "23505" || servererr.PostgresCode(err) == "23P01"
}

// keys returns the unique and exclusion indexes of the table and its partitions.
func (p *postgres) keys(ctx context.Context, c conn) (keys []uniqueKey, err error) {
	rows, err := c.query(ctx, `SELECT x.relname::text, array_to_string(ARRAY(
  SELECT coalesce(a.attname::text, '?') FROM unnest(i.indkey[0:i.indnkeyatts - 1]) AS k (num)
  LEFT JOIN pg_catalog.pg_attribute a ON a.attrelid = i.indrelid AND a.attnum = k.num), ',')
FROM pg_catalog.pg_index i JOIN pg_catalog.pg_class x ON x.oid = i.indexrelid
WHERE (i.indisunique OR i.indisexclusion) AND i.indisvalid AND i.indrelid IN (
  SELECT to_regclass($1) UNION SELECT relid FROM pg_partition_tree(to_regclass($1)))`, p.table)
	for _, row := range rows {
		keys = append(keys, uniqueKey{name: row[0], columns: strings.Split(row[1], ",")})
	}
	return keys, err
}
