package gtid_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/standfast-db/standfast/internal/engine/gtid"
	"github.com/standfast-db/standfast/internal/testing/seed"
)

func parse(t require.TestingT, list string) *gtid.Set {
	s, err := gtid.Parse(list)
	require.NoError(t, err)
	return s
}

func TestContains(t *testing.T) {
	const a, b = "3e11fa47-71ca-11e1-9e33-c80aa9429562", "2174b383-5441-11e8-b90a-c80aa9429562"
	for _, c := range []struct {
		s, other string
		want     bool
	}{
		{"", "", true},
		{"0-1-5,0-2-9", "0-2-9", true},
		{"0-1-50", "0-1-5,0-2-6", false}, // a higher number from another server is another history
		{"0-1-5", "1-1-5", false},
		{"0-1-5,0-1-3", "0-1-4", true},
		{a + ":1-5:7-9,\n" + b + ":1", a + ":1-8", true},
		{a + ":1-50", a + ":1-5," + b + ":1", false},
		{a + ":1-9", a + ":1-5:load:1-2", false},
	} {
		assert.Equal(t, c.want, parse(t, c.s).Contains(parse(t, c.other)), "%s and %s", c.s, c.other)
	}
}

func TestNothingIsKnownOfANilSet(t *testing.T) {
	var unknown *gtid.Set
	some := parse(t, "0-1-5")
	assert.Equal(t, []bool{false, false, false, false}, []bool{unknown.Contains(some), some.Contains(unknown), unknown.Exceeds(some), some.Exceeds(unknown)})
}

func TestExceedsLeavesOriginsOut(t *testing.T) {
	before := parse(t, "0-1-5")
	assert.False(t, parse(t, "0-1-9").Exceeds(before, "1"))
	assert.True(t, parse(t, "0-1-5,0-2-6").Exceeds(before, "1"))
}

func TestAnyTextIsAnErrorOrASetThatContainsItself(t *testing.T) {
	for _, bad := range []string{"0-1", "0-1-x", "uuid:", "uuid:1-"} {
		_, err := gtid.Parse(bad)
		assert.ErrorContains(t, err, bad)
	}
	seed.Fix(t)
	rapid.Check(t, func(t *rapid.T) {
		s, err := gtid.Parse(rapid.StringMatching(`[0-9a:, -]{0,12}`).Draw(t, "list"))
		assert.Equal(t, err == nil, s.Contains(s))
	})
}
