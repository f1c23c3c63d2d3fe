package engine_test

import (
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/internal/engine"
)

func TestReplacedKeepsTheLatestWriters(t *testing.T) {
	writer := func(i int) engine.Report { return engine.Report{Writer: true, ServerID: strconv.Itoa(i)} }
	var list engine.Replaced
	for i := range 100 {
		list = list.With(writer(i)).With(writer(i))
	}
	assert.Len(t, list, 16)
	assert.Equal(t, writer(99), list.Latest())
	assert.False(t, list.Has(writer(83)))
	assert.False(t, list.Without(writer(84)).Has(writer(84)))
	assert.True(t, list.Has(writer(84)), "Without makes a copy")
	assert.False(t, list.Has(engine.Report{ServerID: "99"}), "it may serve as a reader")
}
