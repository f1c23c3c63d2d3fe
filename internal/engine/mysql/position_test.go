package mysql

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/ownwrites/position"
)

func TestReaderHasReachedOnlyWhatItHasWithoutAGap(t *testing.T) {
	const uuid, other = "3e11fa47-71ca-11e1-9e33-c80aa9429562", "00000000-71ca-11e1-9e33-c80aa9429562"
	goal := position.Position{Streams: writerStreams(uuid + " " + other + ":1-99:101,\n" + uuid + ":1-7:9:night:1-2")}
	require.Len(t, goal.Streams, 3)
	assert.EqualValues(t, 9, goal.Streams[0].Last)
	for applied, want := range map[string]position.Standing{
		other + ":1-99," + uuid + ":1-9:night:1-2":      position.Reached,
		other + ":1,\n" + uuid + ":1-12:night:1-3":      position.Behind,
		other + ":1-99," + uuid + ":1-7:9-12:night:1-2": position.Behind,
		other + ":1-99," + uuid + ":1-9:night:2":        position.Behind,
		other + ":1-500":                                position.Unrelated,
	} {
		assert.Equal(t, want, position.Position{Streams: mySQLStreams(applied, "")}.Compare(goal), applied)
	}
}

func TestSameNumberFromAnotherMariaDBProvesNothing(t *testing.T) {
	goal := position.Position{Streams: mariaDBStreams("0-2-50,1-2-7")}
	for applied, want := range map[string]position.Standing{
		"1-2-7,0-2-51": position.Reached, "0-2-90,1-2-6": position.Behind, "0-1-90,1-2-7": position.Unrelated,
	} {
		assert.Equal(t, want, position.Position{Streams: mariaDBStreams(applied)}.Compare(goal), applied)
	}
}
