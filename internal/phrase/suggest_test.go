package phrase

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestClosest(t *testing.T) {
	among := []string{"max_conns", "min_conns", "url", "Orders", "Überweisung", "db2", "db1"}
	for typed, want := range map[string]string{
		"max_con":     "max_conns",
		"maxConns":    "max_conns",
		"min_cons":    "min_conns",
		"ulr":         "url",
		"ORDERS":      "Orders",
		"uberweisung": "Überweisung",
		"db3":         "db1",
		"db2":         "db2",
		"timeout":     "",
		"xyz":         "",
		"":            "",
	} {
		got, ok := Closest(typed, among)
		assert.Equal(t, want, got, typed)
		assert.Equal(t, want != "", ok, typed)
	}
}

func TestClosestGivesUpOnHugeNames(t *testing.T) {
	name := strings.Repeat("a", 1<<20)
	_, ok := Closest(name, []string{name + "b"})
	assert.False(t, ok)
}
