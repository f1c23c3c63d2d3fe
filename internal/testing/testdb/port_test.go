package testdb

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func TestClaimedPortsDifferAndAreNotEphemeral(t *testing.T) {
	low, high := ephemeralRange()
	seen := map[int]bool{}
	// Enough that random picks with no claim would almost surely collide.
	for range 700 {
		p, err := ClaimPort()
		require.NoError(t, err)
		t.Cleanup(p.Release)
		require.False(t, seen[p.Number])
		require.True(t, p.Number < low || p.Number > high)
		seen[p.Number] = true
	}
}
