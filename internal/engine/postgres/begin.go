package postgres

import (
	"context"
	"database/sql"
	"fmt"
	"slices"
	"strconv"

	"github.com/jackc/pgx/v5"

	"github.com/standfast-db/standfast/internal/engine"
)

// BeginOwn implements engine.Conn.
func (c *Conn) BeginOwn(ctx context.Context) (session engine.Session, err error) {
	c.tx, session = nil, c.Session()
	switch {
	case !c.direct && c.bootID != "":
		err = c.beginBehindPooler(ctx, &session)
	case c.beginMayWait(pgx.TxOptions{}) && ctx.Err() == nil:
		c.begin.keep("begin")
	default:
		_, err = c.beginTx(ctx, &engine.Op{})
	}
	return session, err
}

// isolations are the levels of database/sql that pgx's own driver takes.
var isolations = map[sql.IsolationLevel]pgx.TxIsoLevel{
	sql.LevelDefault: "", sql.LevelReadUncommitted: pgx.ReadUncommitted, sql.LevelReadCommitted: pgx.ReadCommitted,
	sql.LevelRepeatableRead: pgx.RepeatableRead, sql.LevelSnapshot: pgx.RepeatableRead, sql.LevelSerializable: pgx.Serializable,
}

// beginTx always has pgx begin the transaction, so that its tracer and its Tx work as usual.
func (c *Conn) beginTx(ctx context.Context, op *engine.Op) (pgx.Tx, error) {
	level, known := isolations[sql.IsolationLevel(op.TxOptions.Isolation)]
	opts := pgx.TxOptions{IsoLevel: level}
	switch {
	case op.Native:
		opts = *op.PgxTxOptions
	case !known:
		return nil, fmt.Errorf("unsupported isolation: %v", op.TxOptions.Isolation)
	case op.TxOptions.ReadOnly:
		opts.AccessMode = pgx.ReadOnly
	}
	c.begin.catching.Store(!op.AtOnce && c.beginMayWait(opts))
	tx, err := c.pgx.BeginTx(ctx, opts)
	if c.begin.catching.Store(false); err == nil {
		c.tx = tx
	}
	return tx, err
}

// beginMayWait reports whether BEGIN may travel with the next statement. One that the server could
// refuse may not, as the caller expects that error from its Begin.
func (c *Conn) beginMayWait(opts pgx.TxOptions) bool {
	switch {
	case !c.direct, c.mode == pgx.QueryExecModeSimpleProtocol: // a pooler may reorder the messages of the two protocols
		return false
	case c.InTx(), opts.BeginQuery != "":
		return false
	case c.standby && (opts.IsoLevel == pgx.Serializable || opts.AccessMode == pgx.ReadWrite):
		return false
	}
	return slices.Contains([]pgx.TxIsoLevel{"", pgx.ReadUncommitted, pgx.ReadCommitted, pgx.RepeatableRead, pgx.Serializable}, opts.IsoLevel) &&
		slices.Contains([]pgx.TxAccessMode{"", pgx.ReadOnly, pgx.ReadWrite}, opts.AccessMode) &&
		slices.Contains([]pgx.TxDeferrableMode{"", pgx.Deferrable, pgx.NotDeferrable}, opts.DeferrableMode)
}

// SendBegin implements engine.Conn.
func (c *Conn) SendBegin() (waited bool) {
	if c.Broken() || !c.begin.waits() {
		return false
	}
	if _, err := c.begin.Write(nil); err != nil {
		c.transport.Abort(err)
	}
	return true
}

// beginBehindPooler also learns which session the transaction has got, so that it can be
// ended, and which database.
func (c *Conn) beginBehindPooler(ctx context.Context, session *engine.Session) error {
	rows, err := c.Text(ctx, "begin; select "+backend+", extract(epoch from pg_catalog.now()), "+c.DatabaseIDQuery())
	if err != nil || len(rows) != 1 || len(rows[0]) != 3 {
		return err
	}
	session.DatabaseID = rows[0][2]
	id, idErr := strconv.ParseUint(rows[0][0], 10, 32)
	if _, timeErr := strconv.ParseFloat(rows[0][1], 64); idErr == nil && timeErr == nil {
		session.ID, session.TxStart = uint32(id), rows[0][1]
	}
	return nil
}
