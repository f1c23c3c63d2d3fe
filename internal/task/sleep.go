package task

import (
	"context"
	"time"
)

// Sleep returns nil after d, or ctx.Err() if ctx ends first.
func Sleep(ctx context.Context, d time.Duration) error {
	// Under synctest, timers that are due at once and start side by side crash the race detector.
	if d <= 0 {
		return ctx.Err()
	}
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
