package awake_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/internal/task/awake"
)

func TestBudgetIsHandedOutInStepsThatAddUp(t *testing.T) {
	for _, d := range []time.Duration{0, time.Microsecond, 3 * time.Second, time.Second + 1} {
		budget := awake.NewBudget(d)
		sum := budget.Next()
		for !budget.Spent() {
			step := budget.Next()
			assert.LessOrEqual(t, step, d/8, "a pause in one step costs no more than this")
			sum += step
		}
		assert.Equal(t, d, sum)
	}
}

func TestTimerFiresOnceAtItsTimeUnlessStopped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began, fired := time.Now(), make(chan time.Duration, 2)
		timer := awake.AfterFunc(time.Second, func() { fired <- time.Since(began) })
		time.Sleep(900 * time.Millisecond)
		timer.Reset(2 * time.Second)
		assert.Equal(t, 2900*time.Millisecond, <-fired)
		assert.False(t, timer.Stop())

		timer.Reset(time.Second)
		time.Sleep(time.Second / 2)
		assert.True(t, timer.Stop())
		time.Sleep(time.Hour)
		assert.Empty(t, fired)
	})
}
