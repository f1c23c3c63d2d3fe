package replay

import (
	"database/sql/driver"
	"errors"
	"fmt"
	"math/big"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/engine"
)

type document struct {
	Tags  []string
	Owner *string
	Extra map[string]any
	At    time.Time
	count int
}

func TestCopyOutlivesAChangeOfTheArgument(t *testing.T) {
	for name, build := range map[string]func() (arg any, change func()){
		"bytes":      func() (any, func()) { v := []byte("a"); return v, func() { v[0]++ } },
		"a pointer":  func() (any, func()) { v := new(1); return v, func() { *v++ } },
		"a matrix":   func() (any, func()) { v := [][]int{{1}}; return v, func() { v[0][0]++ } },
		"an array":   func() (any, func()) { v := [1]*int{new(1)}; return v, func() { *v[0]++ } },
		"named args": func() (any, func()) { v := []int{1}; return pgx.NamedArgs{"a": v}, func() { v[0]++ } },
		"a numeric": func() (any, func()) {
			v := pgtype.Numeric{Int: big.NewInt(5), Valid: true}
			return v, func() { v.Int.SetInt64(6) }
		},
		"a document": func() (any, func()) {
			v := &document{Tags: []string{"a"}, Owner: new("a"), Extra: map[string]any{"a": []int{1}}, count: 1}
			return v, func() { v.Tags[0], *v.Owner, v.Extra["a"].([]int)[0], v.Extra["b"], v.count = "b", "b", 2, 2, 2 }
		},
	} {
		arg, change := build()
		c := copier{room: limit}
		copied := c.arg(arg)
		change()
		want, _ := build()
		assert.Nil(t, c.refusal(), name)
		assert.Equal(t, want, copied, name)
	}
}

type valuer func() (driver.Value, error)

func (v valuer) Value() (driver.Value, error) { return v() }

func TestValuerRunsOnce(t *testing.T) {
	calls, errBroken := int64(0), errors.New("broken")
	given := []driver.NamedValue{
		{Value: valuer(func() (driver.Value, error) { calls++; return calls, nil })},
		{Value: valuer(func() (driver.Value, error) { return nil, errBroken })},
		{Value: (*valuer)(nil)},
	}
	op, c := engine.Op{Args: given}, copier{room: limit}
	c.of(&op)
	for range 2 {
		value, err := op.Args[0].Value.(driver.Valuer).Value()
		require.NoError(t, err)
		assert.Equal(t, int64(1), value)
	}
	assert.Equal(t, "(replay.valuer)", fmt.Sprintf("%#v", op.Args[0].Value), "it may be a secret")
	_, err := op.Args[1].Value.(driver.Valuer).Value()
	assert.ErrorIs(t, err, errBroken)
	assert.Equal(t, (*valuer)(nil), op.Args[2].Value)
	assert.IsType(t, valuer(nil), given[0].Value, "the caller's slice is left alone")
}

type ring struct{ Next *ring }

type guarded struct {
	sync.Mutex
	Tags map[string]string
}

func TestArgumentThatCannotBeCopiedIsSentAsItIs(t *testing.T) {
	loop := new(ring)
	loop.Next = loop
	for says, args := range map[string][]any{
		"cannot be copied": {&struct{ hidden []int }{[]int{1}}, new(make(chan int)), loop, new(guarded), []guarded{{}}, &struct{ Lock *sync.Mutex }{}},
		"over 1 MiB":       {strings.Repeat("x", limit), make([]byte, limit), make([]int64, limit/8), []string{strings.Repeat("x", limit)}},
	} {
		for _, arg := range args {
			c := copier{room: limit}
			sent := c.arg(arg)
			require.NotNil(t, c.refusal(), "%T", arg)
			assert.Contains(t, c.refusal().Why, says)
			assert.IsType(t, arg, sent)
		}
	}
}
