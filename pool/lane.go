package pool

import (
	"sync/atomic"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/event"
	"github.com/standfast-db/standfast/internal/gates"
	"github.com/standfast-db/standfast/internal/roster"
	"github.com/standfast-db/standfast/internal/routing"
)

// lane is what the aliases of one pool and mode share: a router and a watcher.
type lane struct {
	cluster *cluster
	mode    failover.Mode
	router  *routing.Router[*host]
	watcher *gates.Watcher
	members atomic.Pointer[[]*binding]
}

func newLane(c *cluster, mode failover.Mode) *lane {
	l := &lane{cluster: c, mode: mode, router: routing.NewRouter[*host](c.cfg.Failover, c.name, mode)}
	l.members.Store(new([]*binding))
	l.watcher = gates.NewWatcher(c.cfg.ConnectTimeout, l.gatesChanged)
	return l
}

// update is called with the cluster's lock held.
func (l *lane) update(view *roster.View) {
	l.router.Update(view, func(addr dsn.Addr) *host { return l.cluster.hosts[addr] }, l.watcher.Observe)
	if l.router.Route().Ready() {
		return
	}
	for _, b := range *l.members.Load() {
		if b.cfg.MaxConns > 0 {
			b.handle.limit.evict()
		}
	}
}

func (l *lane) gatesChanged(cause error) {
	l.router.Wake()
	for _, b := range *l.members.Load() {
		l.announce(b, cause)
	}
}

func (l *lane) announce(b *binding, cause error) {
	switch {
	case b.gate == nil:
	case cause != nil:
		l.cluster.emit(event.Event{Kind: event.Tripped, Alias: b.name, Message: "the alias fails fast until a suitable host answers", Err: cause})
	default:
		l.cluster.emit(event.Event{Kind: event.Cleared, Alias: b.name, Message: "the alias is back in service"})
	}
}

// writes reports whether the lane's calls must reach the writer.
func (l *lane) writes(view *roster.View) bool {
	return l.mode == failover.StrictWriter || l.mode == "" && !view.Plain
}

func demand(lanes map[failover.Mode]*lane) roster.Demand {
	has := func(mode failover.Mode) bool { return lanes[mode] != nil }
	return roster.Demand{
		Writer: has(failover.StrictWriter), Reader: has(failover.StrictReader),
		Either: has(failover.ReaderOrWriter), Unset: has(""),
	}
}
