package dbmodel

import (
	"errors"

	"github.com/jackc/pgx/v5/pgproto3"
)

// failure is an error as the client gets it: by its SQLSTATE on PostgreSQL, and by its number on MySQL.
type failure struct {
	state   string
	number  uint16
	message string
	// fatal errors end the connection.
	fatal bool
}

func (f *failure) Error() string { return f.message }

var (
	errReadOnly    = &failure{state: "25006", number: 1290, message: "the server is running with the --read-only option"}
	errReadOnlyTx  = &failure{state: "25006", number: 1792, message: "cannot write in a read-only transaction"}
	errNoTable     = &failure{state: "42P01", number: 1146, message: "the table does not exist"}
	errDeadlock    = &failure{state: "40P01", number: 1213, message: "deadlock detected"}
	errNoSavepoint = &failure{state: "3B001", number: 1305, message: "the savepoint does not exist"}
	errNoStatement = &failure{state: "26000", number: 1243, message: "the prepared statement does not exist"}
	errSyntax      = &failure{state: "42601", number: 1064, message: "the model does not know this statement"}
	errFull        = &failure{state: "53300", number: 1040, message: "too many connections", fatal: true}

	errNoSession = &failure{number: 1094, message: "unknown thread id"}

	errCancelled  = &failure{state: "57014", message: "canceling statement due to user request"}
	errInFailedTx = &failure{state: "25P02", message: "current transaction is aborted"}
	errNoTx       = &failure{state: "25P01", message: "there is no transaction in progress"}
	errDenied     = &failure{state: "42501", message: "permission denied"}
	errTerminated = &failure{state: "57P01", message: "terminating connection due to administrator command", fatal: true}
	errStarting   = &failure{state: "57P03", message: "the database system is starting up", fatal: true}

	// These two are PgBouncer's.
	errServerCrashed = &failure{state: "08P01", message: "server conn crashed?", fatal: true}
	errNoServer      = &failure{state: "08P01", message: "pgbouncer cannot connect to server", fatal: true}
)

// errEnded closes the connection without a word.
var errEnded = errors.New("the session has ended")

func duplicateKey(key string) *failure {
	return &failure{state: "23505", number: 1062, message: "Duplicate entry '" + key + "' for key 'PRIMARY'"}
}

func refusal(state string) *failure {
	return &failure{state: state, message: "the model answers " + state}
}

func fatal(state string) *failure {
	f := refusal(state)
	f.fatal = true
	return f
}

func (f *failure) postgres() *pgproto3.ErrorResponse {
	severity := "ERROR"
	if f.fatal {
		severity = "FATAL"
	}
	return &pgproto3.ErrorResponse{Severity: severity, SeverityUnlocalized: severity, Code: f.state, Message: f.message}
}
