package main

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/testing/sim"
)

const root = "../../../.."

func TestEveryBugStillFitsTheLibrary(t *testing.T) {
	_, err := patch(root, bugs)
	require.NoError(t, err)
}

func TestEveryKeptSeedHasItsBug(t *testing.T) {
	for name := range sim.Kept {
		assert.True(t, slices.ContainsFunc(bugs, func(b bug) bool { return b.name == name }), name)
	}
}

func TestBugThatNoLongerFitsIsReported(t *testing.T) {
	moved := bugs[0]
	moved.replace = "a line that is gone"
	_, err := patch(root, []bug{moved})
	assert.ErrorContains(t, err, "0 times")
}
