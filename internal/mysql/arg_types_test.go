package mysql

import (
	"database/sql/driver"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestArgumentsAgreeUntilOneChangesItsType(t *testing.T) {
	types := argTypesFor("update t set a = ?, b = ?")
	note := func(a, b driver.Value) bool { return types.note([]driver.NamedValue{{Value: a}, {Value: b}}) }
	assert.True(t, note("a", nil))
	assert.True(t, note([]byte("b"), int64(1)))
	assert.True(t, note(time.Time{}, []byte(nil)))
	for _, other := range []driver.Value{"1", uint64(1), 1.0, true} {
		assert.False(t, note(nil, other), "%T, though NULL came between", other)
	}

	types = argTypesFor("select ?, ?")
	assert.True(t, note("a", int64(1)))
	assert.True(t, note(nil, int64(2)))
	assert.False(t, note(nil, nil), "the result would show the number's type")
}
