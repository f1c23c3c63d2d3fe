package waitqueue

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/standfast-db/standfast/internal/testing/seed"
)

func TestWaitersWhoArePutAheadStandFirstInTheirOwnOrder(t *testing.T) {
	seed.Fix(t)
	rapid.Check(t, func(t *rapid.T) {
		var q Queue[bool, struct{}]
		var want []*Waiter[bool, struct{}]
		t.Repeat(map[string]func(*rapid.T){
			"push": func(*rapid.T) { want = append(want, q.Push(context.Background(), false, time.Now())) },
			"push ahead": func(*rapid.T) {
				at := slices.IndexFunc(append(want, &Waiter[bool, struct{}]{}), func(w *Waiter[bool, struct{}]) bool { return !w.Who })
				want = slices.Insert(want, at, q.Push(Ahead(context.Background()), true, time.Now()))
			},
			"answer": func(t *rapid.T) {
				if len(want) > 0 {
					i := rapid.IntRange(0, len(want)-1).Draw(t, "waiter")
					q.Answer(want[i], struct{}{})
					want = slices.Delete(want, i, i+1)
				}
			},
			"": func(t *rapid.T) {
				forward, backward := q.head, q.tail
				for i := range want {
					require.Same(t, want[i], forward)
					require.Same(t, want[len(want)-1-i], backward)
					forward, backward = forward.Next(OldestFirst), backward.Next(NewestFirst)
				}
				require.True(t, forward == nil && backward == nil && q.Len() == len(want))
			},
		})
	})
}

func TestAWaiterWhoIsPutAheadIsNeverTooLate(t *testing.T) {
	began := time.Now()
	now := began.Add(990 * time.Millisecond)
	ctx, cancel := context.WithDeadline(t.Context(), began.Add(time.Second))
	defer cancel()
	for ahead, ctx := range map[bool]context.Context{false: ctx, true: Ahead(ctx)} {
		var q Queue[int, error]
		for range usesKept {
			q.NoteUse(Use{Held: time.Second}, began)
		}
		late := q.Push(ctx, 0, began)
		q.Push(t.Context(), 1, now)
		q.noteGivenUp(began, now, false)
		next, _ := q.Next(now, 1)
		assert.Equal(t, ahead, next == late)
		assert.Equal(t, !ahead, q.TooLate(late, now))
	}
}

func TestAQueueIsJammedUntilACallRunsToItsEnd(t *testing.T) {
	var q Queue[bool, struct{}]
	now := time.Now()
	assert.Equal(t, Flowing, q.Flow(now, true))
	q.NoteTurnedAway()
	assert.Equal(t, Flowing, q.Flow(now, false), "it has room")
	q.NoteUse(Use{Interrupted: true}, now)
	assert.Equal(t, Jammed, q.Flow(now, true))
	q.NoteUse(Use{}, now)
	assert.Equal(t, Flowing, q.Flow(now, true))
}
