package pq

import (
	"bytes"
	"context"
	"database/sql/driver"
	"fmt"
	"slices"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
)

// sender is the engine.Sender that follows lib/pq. Arguments go as text, and the server infers
// their types. A text without arguments goes as a simple query, so it may have several statements.
// Nothing is left on the server or cached, so a change of schema or a pooler cannot upset it.
type sender struct {
	// binaryParameters is lib/pq's option: a []byte is in the binary format of its parameter's type.
	binaryParameters bool
}

func (s sender) Exec(ctx context.Context, conn *pgconn.PgConn, query string, args []driver.NamedValue) (tag pgconn.CommandTag, err error) {
	if len(args) > 0 {
		result, err := s.send(ctx, conn, query, args)
		if err != nil {
			return tag, err
		}
		return result.Close()
	}
	results := conn.Exec(ctx, query)
	for results.NextResult() {
		tag, _ = results.ResultReader().Close() // results keeps the error
	}
	return tag, results.Close()
}

func (s sender) Query(ctx context.Context, conn *pgconn.PgConn, query string, args []driver.NamedValue) (_ driver.Rows, err error) {
	r := &rows{conn: conn}
	if len(args) == 0 {
		r.results = conn.Exec(ctx, query)
		r.result = r.nextWithColumns()
	} else if r.result, err = s.send(ctx, conn, query, args); err != nil {
		return nil, err
	}
	if err := r.start(); err != nil {
		return nil, err
	}
	return r, nil
}

// send runs a statement with arguments.
//
// A string or a []byte is text to every type but bytea, which must get the very bytes. Mostly
// the two are the same. Where they are not, the server is asked for the types first, as lib/pq
// always does.
func (s sender) send(ctx context.Context, conn *pgconn.PgConn, query string, args []driver.NamedValue) (_ *pgconn.ResultReader, err error) {
	values, formats := make([][]byte, len(args)), make([]int16, len(args))
	var doubtful []int
	text := make([]byte, 0, 16*len(args)) // not nil, as an empty value is not NULL
	for i, arg := range args {
		raw, isBytes := arg.Value.([]byte)
		switch start := len(text); {
		case isNull(arg.Value):
			continue
		case isBytes:
			values[i] = raw
		default:
			if text, err = appendText(text, arg.Value); err != nil {
				return nil, err
			}
			values[i] = text[start:]
		}
		switch {
		case s.binaryParameters && isBytes:
			formats[i] = pgtype.BinaryFormatCode
		case !s.binaryParameters && !sameAsBytea(conn, values[i]):
			doubtful = append(doubtful, i)
		}
	}
	if doubtful == nil {
		return conn.ExecParams(ctx, query, values, nil, formats, nil), nil
	}
	statement, err := conn.Prepare(ctx, "", query, nil)
	if err != nil {
		return nil, err
	} else if len(statement.ParamOIDs) != len(args) {
		return nil, fmt.Errorf("standfast: the statement takes %d arguments, and got %d", len(statement.ParamOIDs), len(args))
	}
	for _, i := range doubtful {
		if statement.ParamOIDs[i] == pgtype.ByteaOID {
			formats[i] = pgtype.BinaryFormatCode
		}
	}
	// The text goes once more, as a pooler may have moved to another session.
	return conn.ExecParams(ctx, query, values, statement.ParamOIDs, formats, nil), nil
}

// sameAsBytea reports whether the server would read text as a bytea of just these bytes.
func sameAsBytea(conn *pgconn.PgConn, text []byte) bool {
	if bytes.IndexByte(text, '\\') >= 0 || bytes.IndexByte(text, 0) >= 0 {
		return false
	}
	if conn.ParameterStatus("server_encoding") == "UTF8" && conn.ParameterStatus("client_encoding") == "UTF8" {
		return utf8.Valid(text)
	}
	return !slices.ContainsFunc(text, func(b byte) bool { return b >= utf8.RuneSelf }) // or it may be converted
}
