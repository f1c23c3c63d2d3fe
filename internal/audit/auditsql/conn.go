package auditsql

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"reflect"

	"github.com/jackc/pgx/v5"
)

// conn is where statements go: a pool or a transaction, of either view.
type conn interface {
	// exec returns the number of rows that the statement wrote.
	exec(ctx context.Context, query string, args ...any) (int64, error)
	// query returns all rows, as text.
	query(ctx context.Context, query string, args ...any) ([][]string, error)
	inTx() bool
}

type sqlCalls interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

// sqlTx is a *sql.Tx, or a type that embeds one.
type sqlTx interface {
	sqlCalls
	Commit() error
	Rollback() error
}

// txConn returns the conn for a caller's transaction.
func txConn(tx any) (conn, error) {
	if v := reflect.ValueOf(tx); v.Kind() == reflect.Pointer && v.IsNil() {
		return nil, fmt.Errorf("the transaction is a nil %T", tx)
	}
	switch tx := tx.(type) {
	case sqlTx:
		return sqlConn{tx}, nil
	case pgx.Tx:
		return pgxConn{tx}, nil
	}
	return nil, fmt.Errorf("the transaction must be a *sql.Tx or a pgx.Tx, and is %T", tx)
}

type sqlConn struct{ sqlCalls }

func (c sqlConn) inTx() bool {
	_, ok := c.sqlCalls.(sqlTx)
	return ok
}

func (c sqlConn) exec(ctx context.Context, query string, args ...any) (int64, error) {
	result, err := c.ExecContext(ctx, query, args...)
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

func (c sqlConn) query(ctx context.Context, query string, args ...any) (all [][]string, err error) {
	rows, err := c.QueryContext(ctx, query, args...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	names, err := rows.Columns()
	if err != nil {
		return nil, err
	}
	for rows.Next() {
		row, err := scanText(len(names), rows.Scan)
		if err != nil {
			return nil, err
		}
		all = append(all, row)
	}
	return all, rows.Err()
}

type pgxConn struct{ tx pgx.Tx }

func (pgxConn) inTx() bool { return true }

func (c pgxConn) exec(ctx context.Context, query string, args ...any) (int64, error) {
	tag, err := c.tx.Exec(ctx, query, args...)
	return tag.RowsAffected(), err
}

func (c pgxConn) query(ctx context.Context, query string, args ...any) ([][]string, error) {
	rows, err := c.tx.Query(ctx, query, args...)
	if err != nil {
		return nil, err
	}
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) ([]string, error) {
		return scanText(len(row.FieldDescriptions()), row.Scan)
	})
}

func scanText(width int, scan func(...any) error) ([]string, error) {
	row, targets := make([]string, width), make([]any, width)
	for i := range row {
		targets[i] = &row[i]
	}
	return row, scan(targets...)
}

// atomically runs step. If that fails in a transaction, its effects are undone
// and the transaction stays usable. Calls must not be nested.
func atomically(ctx context.Context, c conn, step func() error) error {
	if !c.inTx() {
		return step()
	}
	if _, err := c.exec(ctx, "SAVEPOINT standfast_audit"); err != nil {
		return err
	}
	stepErr := step()
	if stepErr != nil {
		if _, err := c.exec(ctx, "ROLLBACK TO SAVEPOINT standfast_audit"); err != nil {
			// The transaction is lost. The step's error says why, if it has one.
			if errors.Is(stepErr, errUndo) {
				return err
			}
			return stepErr
		}
	}
	if _, err := c.exec(ctx, "RELEASE SAVEPOINT standfast_audit"); err != nil {
		return err
	}
	return stepErr
}

// errUndo is returned by a step of atomically that succeeded, but must leave no trace.
var errUndo = errors.New("the step is to be undone")
