package pool

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool/stall"
	"github.com/standfast-db/standfast/internal/wiring/event"
)

// StallCause is why calls hang on a host that answers. Later releases may add causes.
type StallCause string

// The causes of a stall.
const (
	// StallLock is a lock that another session holds.
	StallLock StallCause = "lock"
	// StallStandby is a synchronous standby that does not confirm commits.
	StallStandby StallCause = "standby"
	// StallSlow is work that takes long, and waits for neither.
	StallSlow StallCause = "slow"
	// StallUnknown is for a server that could not be asked, or is not running the calls.
	StallUnknown StallCause = "unknown"
)

// Stall says why calls hang on a host that answers. It is zero while they do not.
type Stall struct {
	Cause StallCause `json:"cause"`
	Since time.Time  `json:"since"`
	// Message has the details, such as who holds the lock.
	Message string `json:"message"`
}

var stallCauses = [...]StallCause{stall.Unknown: StallUnknown, stall.Slow: StallSlow, stall.Lock: StallLock, stall.Standby: StallStandby}

func stallOf(f *stall.Finding) Stall {
	if f == nil {
		return Stall{}
	}
	return Stall{Cause: stallCauses[f.Cause], Since: f.Since, Message: f.Text}
}

func (h *host) newStallWatcher() *stall.Watcher {
	return stall.NewWatcher(stall.Config{
		Pool: h.Pool, After: h.cluster.cfg.Topology.StallAfter,
		Began: func(f stall.Finding) { h.emit(event.Event{Kind: event.Stalled, Message: f.Text}) },
		Ended: func(lasted time.Duration) {
			h.emit(event.Event{Kind: event.StallEnded, Message: fmt.Sprintf("calls no longer hang there; they did for %v", lasted.Round(time.Second))})
		},
	})
}

// stallHint is for the end of a caller's error. It is empty unless calls hang on the host at addr.
func (c *cluster) stallHint(addr dsn.Addr) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	if h := c.hosts[addr]; h != nil {
		return h.stalls.Finding().Hint()
	}
	return ""
}

// CheckCommits implements stall.Checker.
func (c connector) CheckCommits(ctx context.Context) error {
	if usesReaders(c.handle.binding.Load().cfg.Mode) {
		return nil
	}
	var waits engine.Waits
	_ = runAside(ctx, c.handle.binding.Load, func(_ *binding, link *engine.Link) (err error) { // Test reports a failed connect
		waits, err = link.Waits(ctx, engine.WaitsQuery{AtLeast: stall.MinAfter})
		return err
	})
	if why := stall.OfCommits(waits); why != "" {
		return errors.New(why)
	}
	return nil
}
