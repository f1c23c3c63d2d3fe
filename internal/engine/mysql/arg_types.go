package mysql

import (
	"database/sql/driver"
	"slices"

	"github.com/standfast-db/standfast/internal/engine"
)

// argType is the type under which the driver sends an argument.
type argType uint8

const (
	nullArg argType = iota
	signedArg
	unsignedArg
	floatArg
	boolArg
	stringArg // bytes and times too
)

func typeOf(value driver.Value) argType {
	switch value := value.(type) {
	case nil:
		return nullArg
	case int64:
		return signedArg
	case uint64:
		return unsignedArg
	case float64:
		return floatArg
	case bool:
		return boolArg
	case []byte:
		if value == nil {
			return nullArg
		}
	}
	return stringArg
}

// mayReuse reports whether a run may be on a cached statement, on a server that keeps the types
// of a statement's parameters.
//
// MySQL 8 takes those types from the columns and from the first arguments, converts later
// arguments to them, and keeps them when DDL makes it prepare the statement again. So a statement
// that was prepared for an INT column stores "007" as "7" in a VARCHAR, and one for a DATE column
// stores 20240101 as "2024-01-01". There is no error, and no sign of it to the client.
//
// A call that the caller has not prepared therefore gets a new statement, as with the plain
// driver. One that it has prepared is reused as there too, but not for strings, which any
// column may convert.
func mayReuse(prepared *engine.Prepared, args []driver.NamedValue) bool {
	isString := func(arg driver.NamedValue) bool { return typeOf(arg.Value) == stringArg }
	return prepared != nil && !slices.ContainsFunc(args, isString)
}

// suits reports whether the entry is as new as the caller's own statement, and has run only with
// arguments of the same types as args.
func (e *cached) suits(prepared *engine.Prepared, args []driver.NamedValue) bool {
	if e.preparedAt.Before(prepared.At) {
		return false
	}
	sameType := func(was argType, now driver.NamedValue) bool { return was == typeOf(now.Value) }
	return len(e.argTypes) == 0 || slices.EqualFunc(e.argTypes, args, sameType)
}

func (e *cached) noteRun(args []driver.NamedValue) {
	e.argTypes = e.argTypes[:0]
	for _, arg := range args {
		e.argTypes = append(e.argTypes, typeOf(arg.Value))
	}
}
