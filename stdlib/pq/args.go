package pq

import (
	"database/sql/driver"
	"encoding/hex"
	"fmt"
	"math"
	"reflect"
	"strconv"
	"time"

	libpq "github.com/lib/pq"
)

// convert adds what lib/pq takes beyond database/sql's own conversions: any slice as an array,
// and the upper half of uint64. driver.ErrSkip leaves an argument to database/sql.
func (s sender) convert(arg *driver.NamedValue) (err error) {
	if binary, ok := arg.Value.(interface{ BinaryValue() ([]byte, error) }); ok && s.binaryParameters {
		arg.Value, err = binary.BinaryValue()
		return err
	}
	if _, ok := arg.Value.(driver.Valuer); ok {
		return driver.ErrSkip
	}
	value := reflect.ValueOf(arg.Value)
	for value.Kind() == reflect.Pointer {
		value = value.Elem()
	}
	switch kind := value.Kind(); {
	case kind == reflect.Slice && value.Type().Elem().Kind() != reflect.Uint8:
		arg.Value, err = libpq.Array(value.Interface()).Value()
		return err
	case kind == reflect.Uint64 && value.Uint() > math.MaxInt64:
		arg.Value = strconv.FormatUint(value.Uint(), 10)
		return nil
	}
	return driver.ErrSkip
}

func isNull(value driver.Value) bool {
	bytes, ok := value.([]byte)
	return value == nil || ok && bytes == nil
}

// appendText adds the text of a value that is not NULL. Bytes stay as they are.
func appendText(text []byte, value driver.Value) ([]byte, error) {
	switch value := value.(type) {
	case string:
		return append(text, value...), nil
	case []byte:
		return append(text, value...), nil
	case int64:
		return strconv.AppendInt(text, value, 10), nil
	case float64:
		return strconv.AppendFloat(text, value, 'f', -1, 64), nil
	case bool:
		return strconv.AppendBool(text, value), nil
	case time.Time:
		return append(text, libpq.FormatTimestamp(value)...), nil
	}
	return nil, fmt.Errorf("standfast: an argument of type %T cannot be sent; make it a driver.Valuer", value)
}

// appendCopyRow adds a line in COPY's text format. As in lib/pq, a []byte is a bytea there, and
// a nil one is empty.
func appendCopyRow(text []byte, args []driver.NamedValue) (_ []byte, err error) {
	for i, arg := range args {
		if i > 0 {
			text = append(text, '\t')
		}
		switch value := arg.Value.(type) {
		case nil:
			text = append(text, `\N`...)
		case []byte:
			text = hex.AppendEncode(append(text, `\\x`...), value)
		case string:
			text = appendEscaped(text, value)
		default:
			if text, err = appendText(text, value); err != nil {
				return nil, err
			}
		}
	}
	return append(text, '\n'), nil
}

// copyEscapes has the letter that follows a backslash, for each byte that needs one.
var copyEscapes = [256]byte{'\\': '\\', '\t': 't', '\n': 'n', '\r': 'r'}

func appendEscaped(text []byte, value string) []byte {
	for i := range len(value) {
		if letter := copyEscapes[value[i]]; letter != 0 {
			text = append(text, '\\', letter)
		} else {
			text = append(text, value[i])
		}
	}
	return text
}
