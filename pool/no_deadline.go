package pool

import (
	"context"
	"fmt"
	"time"

	"github.com/standfast-db/standfast/internal/wiring/event"
)

// briefOutage is how long an outage may last before calls with no deadline are worth a warning.
const briefOutage = time.Second

// outage is a time in which one mode has no host.
type outage struct {
	group *modeGroup
	since time.Time
}

func (o *outage) lasts() bool { return o != nil && o.group.router.Route().NoHostSince.Equal(o.since) }

// warnOfEndlessWait is for a caller who is about to wait on r. If only failover.timeout would end that
// wait, the pool warns of it, once in an outage. It returns nil, or the timer to stop after the wait.
func (b *binding) warnOfEndlessWait(ctx context.Context, r *route) *time.Timer {
	c := b.cluster()
	if _, bounded := ctx.Deadline(); bounded || b.cfg.FailFast || !r.AwaitsFailover || c.warnedOfWaits.Load().lasts() {
		return nil
	}
	return time.AfterFunc(time.Until(r.NoHostSince.Add(briefOutage)), func() {
		last, this := c.warnedOfWaits.Load(), &outage{b.group, r.NoHostSince}
		if last.lasts() || !this.lasts() || !c.warnedOfWaits.CompareAndSwap(last, this) {
			return
		}
		c.emit(event.Event{Kind: event.Warning, Alias: b.name, Message: fmt.Sprintf(
			"calls with no deadline wait for a host, for up to %v, and a health check among them hangs too; "+
				"give them a deadline, lower failover.timeout, or set fail_fast on the alias", c.cfg.Failover.Timeout)})
	})
}
