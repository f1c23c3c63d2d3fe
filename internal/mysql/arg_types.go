package mysql

import (
	"database/sql/driver"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/sqltext"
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

// argTypes are the types that a prepared statement has run with.
//
// MySQL 8 keeps them, and converts a later string to suit. After a run with the number 1,
// "code = ?" would compare the string "a" as the number 0, and match other rows than it should.
type argTypes struct {
	seen []argType
	// writes is true for a statement without a result. In a result, the column of a NULL
	// argument would show the type of an earlier number.
	writes bool
}

func argTypesFor(text string) argTypes {
	first, _ := sqltext.Word(dsn.MySQL, text)
	return argTypes{writes: sqltext.Among(first, "insert", "update", "delete", "replace")}
}

// note adds the types of args, and reports whether they agree with the earlier ones.
func (t *argTypes) note(args []driver.NamedValue) (same bool) {
	for i, arg := range args {
		if i == len(t.seen) {
			t.seen = append(t.seen, nullArg)
		}
		switch was, now := t.seen[i], typeOf(arg.Value); {
		case was == nullArg:
			t.seen[i] = now
		case now == nullArg && (was == stringArg || t.writes):
		case now != was:
			return false
		}
	}
	return true
}
