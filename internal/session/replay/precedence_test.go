package replay

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
)

func TestYield(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var p Precedence
		waits := func(ctx context.Context, server string) time.Duration {
			began := time.Now()
			p.Yield(ctx, server)
			return time.Since(began)
		}
		ctx := t.Context()
		time.AfterFunc(10*time.Millisecond, p.claim("old").end)
		time.AfterFunc(20*time.Millisecond, p.claim("old").end)
		assert.Zero(t, waits(ctx, "old"), "on the server that has drawn the keys")
		assert.Equal(t, 20*time.Millisecond, waits(ctx, "new"))
		assert.False(t, p.Claimed())

		p.claim("old")
		p.claim("old")
		time.Sleep(time.Minute) // the outage does not count
		hasty, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
		defer cancel()
		assert.Equal(t, 100*time.Millisecond, waits(hasty, "new"))
		assert.Equal(t, maxYield-100*time.Millisecond, waits(ctx, "new"))
		assert.Zero(t, waits(ctx, "new"), "replays that are stuck hold up no further caller")
	})
}
