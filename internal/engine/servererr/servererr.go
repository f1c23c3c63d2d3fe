// Package servererr reads the code of an error that a server has sent.
package servererr

import (
	"errors"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5/pgconn"
)

// PostgresCode returns the SQLSTATE, or "" if err is not from PostgreSQL.
func PostgresCode(err error) string {
	if server, ok := errors.AsType[*pgconn.PgError](err); ok {
		return server.Code
	}
	return ""
}

// MySQLNumber returns the error's number, or zero if err is not from MySQL or MariaDB.
func MySQLNumber(err error) uint16 {
	if server, ok := errors.AsType[*mysql.MySQLError](err); ok {
		return server.Number
	}
	return 0
}
