package engine

import (
	"cmp"
	"database/sql/driver"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine/digest"
	"github.com/standfast-db/standfast/internal/engine/held"
	"github.com/standfast-db/standfast/internal/session/sqltext"
)

// Kind says what an Op does.
type Kind uint8

// The kinds. Batch, Savepoint and RollbackTo come only from the pgx view.
const (
	Exec Kind = iota
	Query
	Batch
	Copy
	// Raw lends the driver's own connection to the caller.
	Raw
	Ping
	// Prepare checks a statement against the server's present schema.
	Prepare
	Begin
	// Commit and Rollback end the transaction of the connection's latest Begin, or of a Batch that had one.
	Commit
	Rollback
	// Savepoint sets or releases one, and RollbackTo goes back to one. SQL has the statement.
	Savepoint
	RollbackTo
	// Internal stands for statements of the library's own, which Conn.Run is not given.
	Internal
)

// Harmless reports whether an Op of this kind leaves nothing behind if its connection is lost.
func (k Kind) Harmless() bool { return k == Ping || k == Prepare || k == Begin || k == Internal }

// Op is one call, as a value. It can be kept, and run on any connection.
type Op struct {
	Kind Kind
	// Native is true for a call of the pgx view. Arguments and results are then in pgx's types.
	Native bool
	SQL    string
	// Text is what SQL, or the statements of Batch, appear to do.
	Text sqltext.Summary
	// Hold is how far the results of a Query or Batch are read ahead, as a limit of package held.
	Hold int
	// AtOnce is true for a Begin that must not wait to go out with the next call.
	AtOnce bool
	// Digest, if not nil, is given the results. A Query or Batch then needs a Hold.
	Digest *digest.Digest

	// Args are as the caller gave them.
	Args []driver.NamedValue
	// Prepared is nil unless the caller has prepared SQL, which may have been on another connection.
	Prepared  *Prepared
	TxOptions driver.TxOptions
	Use       func(driver.Conn) error // of Raw
	// Sender, if not nil, sends an Exec or a Query in place of pgx.
	Sender Sender
	// Stream, if not nil, has the rows of a Copy whose statement is SQL.
	Stream *CopyStream

	PgxArgs      []any
	PgxTxOptions *pgx.TxOptions
	Name         string // of Prepare
	Batch        *pgx.Batch
	Copy         CopyFrom
}

// CopyFrom holds the arguments of a Copy.
type CopyFrom struct {
	Table   pgx.Identifier
	Columns []string
	Rows    pgx.CopyFromSource
}

// UsesUpInput reports whether op reads a source or runs callbacks, and so cannot be started twice
// even if nothing was sent. A batch that is held back is sent as a copy, without its callbacks.
func (op *Op) UsesUpInput() bool {
	return op.Kind == Copy || op.Kind == Raw || op.Kind == Batch && op.Hold == 0 || op.Text.Loads
}

// ReadOnly reports whether a Begin asks for a read-only transaction.
func (op *Op) ReadOnly() bool {
	return op.TxOptions.ReadOnly || op.PgxTxOptions != nil && op.PgxTxOptions.AccessMode == pgx.ReadOnly
}

// BeginsTx reports whether op is a Batch that begins a transaction. pgx tells that only through results.
func (op *Op) BeginsTx() bool {
	return op.Kind == Batch && pgx.FailedBatchResults(op.Batch, nil).Tx() != nil
}

// HasCallbacks reports whether op is a Batch that runs functions of the caller's on its results.
func (op *Op) HasCallbacks() bool {
	return op.Kind == Batch && slices.ContainsFunc(op.Batch.QueuedQueries, func(q *pgx.QueuedQuery) bool { return q.Fn != nil })
}

// ReadText fills in Text.
func (op *Op) ReadText(engine dsn.Engine) {
	switch op.Kind {
	case Exec, Query, Copy: // the text of the pgx view's Copy is empty
		op.Text = sqltext.Of(engine, op.SQL)
	case Batch:
		texts, previous := sqltext.NewReader(engine), ""
		for _, q := range op.Batch.QueuedQueries {
			if q.SQL != previous {
				texts.Add(q.SQL)
			}
			previous = q.SQL
		}
		op.Text = texts.Summary()
	case Begin:
		op.Text = sqltext.Of(engine, "begin")
		if custom := op.PgxTxOptions; custom != nil && custom.BeginQuery+custom.CommitQuery != "" {
			op.Text.SetsState = sqltext.Of(engine, custom.BeginQuery).SetsState || sqltext.Of(engine, custom.CommitQuery).SetsState
		}
	case Prepare:
		if !op.Native {
			return
		}
		// The statement will run under its name, so what it may commit is noted now.
		if text := sqltext.Of(engine, op.SQL); !text.Effect.RollsBack {
			op.Text = text
		}
	}
}

// Activity returns what a caller is doing while op runs.
func (op *Op) Activity() Activity {
	if op.Kind == Raw {
		return InDriver
	}
	return Running
}

// Statement returns the text by which a person would know op, or "" if it has none.
func (op *Op) Statement() string {
	switch op.Kind {
	case Begin:
		return "BEGIN"
	case Commit:
		return "COMMIT"
	case Rollback:
		return "ROLLBACK"
	case Copy:
		return cmp.Or(op.SQL, "COPY")
	case Batch:
		if queries := op.Batch.QueuedQueries; len(queries) > 0 {
			return queries[0].SQL
		}
	}
	return op.SQL
}

// MayWrite reports whether op, by itself, may change rows.
func (op *Op) MayWrite() bool {
	switch op.Kind {
	case Exec, Query, Batch:
		return op.Text.Work != 0 && op.Text.MayWrite()
	}
	return op.Kind == Copy || op.Kind == Raw
}

// Result is what an Op has returned, in the fields for its kind and view.
type Result struct {
	// Open is true if the driver has yet to read rows or a batch to their end. The connection is
	// busy until then.
	Open bool

	Affected driver.Result
	Rows     driver.Rows
	Prepared *Prepared

	Tag         pgconn.CommandTag
	Copied      int64
	PgxRows     pgx.Rows
	Batch       pgx.BatchResults
	Description *pgconn.StatementDescription
	PgxTx       pgx.Tx
}

// GoOnWith has the rows of r show those of other from now on. Both have been held.
func (r *Result) GoOnWith(other Result) {
	if r.Rows != nil {
		held.ReplaceSQL(r.Rows, other.Rows)
	} else {
		held.ReplacePgx(r.PgxRows, other.PgxRows)
	}
}

// Close closes the rows or the batch.
func (r *Result) Close() error {
	switch {
	case r.Rows != nil:
		return r.Rows.Close()
	case r.Batch != nil:
		return r.Batch.Close()
	}
	r.PgxRows.Close()
	return r.PgxRows.Err()
}
