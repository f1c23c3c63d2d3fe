package pq

import (
	"errors"
	"io"
	"strconv"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	libpq "github.com/lib/pq"
	"github.com/lib/pq/pqerror"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session/callerr"
)

// translate returns a server's error as a bare *pq.Error. An error in which Standfast says more,
// such as what has become of a lost transaction, stays as it is, and errors.As finds the server's in it.
func translate(err error) error {
	if err == nil || err == io.EOF { //nolint:errorlint // a lost connection may wrap io.EOF
		return err
	}
	if err == pgx.ErrTxCommitRollback { //nolint:errorlint // what wraps it says more
		return libpq.ErrInFailedTransaction
	}
	server, ok := errors.AsType[*pgconn.PgError](err)
	switch {
	case !ok:
		return err
	case onlyServers(err):
		return serverError(server)
	}
	return &withServerError{err, serverError(server)}
}

// onlyServers reports whether err tells the caller no more than the server's error in it.
func onlyServers(err error) bool {
	switch err := err.(type) { //nolint:errorlint // it is about the outermost error
	case *pgconn.PgError, *pgconn.PrepareError, *pgconn.ConnectError:
		return true
	case *callerr.Marked: // a refused login
		_, lost := errors.AsType[*callerr.Failover](err)
		return engine.Refused(err) && !engine.RefusedAsFull(err) && !lost
	}
	return false
}

func serverError(e *pgconn.PgError) *libpq.Error {
	return &libpq.Error{
		Severity: e.Severity, Code: pqerror.Code(e.Code), Message: e.Message, Detail: e.Detail, Hint: e.Hint,
		Position: numberIfSent(e.Position), InternalPosition: numberIfSent(e.InternalPosition), InternalQuery: e.InternalQuery, Where: e.Where,
		Schema: e.SchemaName, Table: e.TableName, Column: e.ColumnName, DataTypeName: e.DataTypeName, Constraint: e.ConstraintName,
		File: e.File, Line: numberIfSent(e.Line), Routine: e.Routine,
	}
}

func numberIfSent(n int32) string {
	if n == 0 {
		return ""
	}
	return strconv.Itoa(int(n))
}

// withServerError unwraps to one error only, because pool.SafeToRetry follows no list.
type withServerError struct {
	error
	server *libpq.Error
}

func (e *withServerError) Unwrap() error { return e.error }

func (e *withServerError) As(target any) bool {
	server, ok := target.(**libpq.Error)
	if ok {
		*server = e.server
	}
	return ok
}
