package main

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const root = "../../../.."

func TestEveryBugStillFitsTheLibrary(t *testing.T) {
	_, err := patch(root, bugs)
	require.NoError(t, err)
}

func TestBugThatNoLongerFitsIsReported(t *testing.T) {
	moved := bugs[0]
	moved.replace = "a line that is gone"
	_, err := patch(root, []bug{moved})
	assert.ErrorContains(t, err, "0 times")
}
