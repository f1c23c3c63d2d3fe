package ownwrites

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/internal/ownwrites/position"
)

func at(history, lsn uint64) position.Position {
	return position.Position{History: history, Streams: []position.Stream{{Last: lsn}}}
}

func TestStandbyOnAnOlderTimelineMustMatchTheWriterThrice(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var readers readerPositions
		history := func(server string, lsn uint64, writer position.Position) uint64 {
			readers.Note(server, at(1, lsn), time.Now())
			found, _ := readers.Position(server, writer)
			return found.History
		}
		for lsn := uint64(90); lsn <= 110; lsn++ {
			assert.EqualValues(t, 1, history("left behind", 100, at(2, lsn)))
			assert.EqualValues(t, 1, history("left behind", 100, at(2, lsn)))
		}
		assert.EqualValues(t, 1, history("following", 1, at(2, 1)))
		assert.EqualValues(t, 1, history("following", 2, at(2, 2)))
		assert.EqualValues(t, 2, history("following", 3, at(2, 3)))
		assert.EqualValues(t, 2, history("following", 4, position.Position{}))
		assert.NotEqualValues(t, 3, history("following", 5, at(3, 5)), "after the next failover")

		time.Sleep(trustFor)
		_, askedAt := readers.Position("following", position.Position{})
		assert.Zero(t, askedAt)
	})
}
