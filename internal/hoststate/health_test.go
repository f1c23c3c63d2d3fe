package hoststate

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestFaultsHalveTheScoreDownToAFloor(t *testing.T) {
	v := NewHealth(time.Hour)
	for _, want := range []float64{1, 0.5, 0.25, 0.125, 0.062, 0.05, 0.05} {
		assert.InDelta(t, want, v.Score(), 0)
		v.Fault()
	}
	for range 9 {
		v.Success()
	}
	assert.InDelta(t, 0.95, v.Score(), 0)
	v.Success()
	assert.InDelta(t, 1, v.Score(), 0, "ten successes mend any record")
}

func TestFiveSuccessesMendOneFault(t *testing.T) {
	v := NewHealth(time.Hour)
	v.Fault()
	for _, want := range []float64{0.6, 0.7, 0.8, 0.9, 1, 1} {
		v.Success()
		assert.InDelta(t, want, v.Score(), 0)
	}
}

func TestRecordIsForgottenAfterItsLastFault(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		v := NewHealth(time.Minute)
		v.Fault()
		time.Sleep(59 * time.Second)
		v.Fault()
		time.Sleep(59 * time.Second)
		assert.InDelta(t, 0.25, v.Score(), 0)
		time.Sleep(time.Second)
		assert.InDelta(t, 1, v.Score(), 0)

		v.Fault()
		time.Sleep(time.Minute)
		v.Fault()
		assert.InDelta(t, 0.5, v.Score(), 0, "also when nobody has looked in between")
	})
}

func TestConcurrentSuccessesAllCount(t *testing.T) {
	v := NewHealth(time.Hour)
	v.Fault()
	v.Fault()
	var wg sync.WaitGroup
	for range 7 {
		wg.Go(v.Success)
	}
	wg.Wait()
	assert.InDelta(t, 0.95, v.Score(), 0)
}

func TestResponseIsAMovingMean(t *testing.T) {
	v := NewHealth(time.Hour)
	v.NoteResponse(4 * time.Millisecond)
	assert.Equal(t, 4*time.Millisecond, v.Response())
	v.NoteResponse(20 * time.Millisecond)
	assert.Equal(t, 8*time.Millisecond, v.Response())
}
