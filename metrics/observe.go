package metrics

import (
	"net"
	"strconv"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/pool"
)

var hostStates = []pool.HostState{
	pool.HostUnknown, pool.HostWriter, pool.HostReader, pool.HostDown, pool.HostRefusing, pool.HostBarred, pool.HostDuplicate,
}

func (c *collector) observeRegistry(o metric.Observer) {
	c.mu.Lock()
	defer c.mu.Unlock()
	stats := c.reg.Stats()
	c.totals.beginCollection()
	waiting := map[string]int{}
	for _, a := range stats.Aliases {
		c.observeAlias(o, a)
		waiting[a.Pool] += a.Waiting
	}
	for _, p := range stats.Pools {
		for _, h := range p.Hosts {
			c.observeHost(o, p, h)
		}
		at := metric.WithAttributes(keyPool.String(p.Name))
		o.ObserveInt64(c.pending, int64(waiting[p.Name]), at)
		o.ObserveInt64(c.failovers, c.totals.add(source{"failovers", p.Name, ""}, p.Name, p.Failovers), at)
		o.ObserveInt64(c.aborts, c.totals.add(source{"aborts", p.Name, ""}, p.Name, p.EFMAborts), at)
	}
	o.ObserveInt64(c.droppedEvents, stats.DroppedEvents)
}

// observeAlias leaves the pool's name out where it may, so that a series goes on
// when its alias moves to another pool.
func (c *collector) observeAlias(o metric.Observer, a pool.AliasStats) {
	name := keyAlias.String(a.Name)
	at := metric.WithAttributes(name)
	o.ObserveInt64(c.ready, boolToInt(a.Ready && !a.Tripped), at)
	o.ObserveInt64(c.tripped, boolToInt(a.Tripped), at)
	o.ObserveInt64(c.held, int64(a.InUse), at)
	o.ObserveInt64(c.acquired, a.Acquired, at)
	o.ObserveInt64(c.waits, a.Waits, at)
	o.ObserveFloat64(c.waitTime, a.WaitTime.Seconds(), at)
	o.ObserveInt64(c.rejected, a.Rejected, at)
	o.ObserveInt64(c.lost, a.Lost, at)
	o.ObserveInt64(c.repeated, a.Repeated, at)
	o.ObserveInt64(c.settled, a.Settled, at)
	o.ObserveInt64(c.unsettled, a.Unsettled, at)
	o.ObserveInt64(c.readsWaited, a.ReadsWaited, at)
	o.ObserveInt64(c.readsOnWriter, a.ReadsOnWriter, at)
	o.ObserveInt64(c.abandoned, a.Abandoned, at)
	o.ObserveInt64(c.aliasOverloaded, boolToInt(a.Overloaded), at)
	o.ObserveInt64(c.timeouts, c.totals.add(source{"timeouts", a.Name, ""}, a.Pool, a.Timeouts),
		metric.WithAttributes(name, keyPool.String(a.Pool)))
	if a.TransactionReplay {
		c.observeReplays(o, a)
	}
}

func (c *collector) observeReplays(o metric.Observer, a pool.AliasStats) {
	name := keyAlias.String(a.Name)
	refused := func(reason string, count int64) {
		o.ObserveInt64(c.txNotReplayed, count, metric.WithAttributes(name, keyReason.String(reason)))
	}
	o.ObserveInt64(c.txReplayed, a.Replayed, metric.WithAttributes(name))
	refused("differs", a.NotReplayed.Differs)
	refused("key", a.NotReplayed.Key)
	refused("lock", a.NotReplayed.Lock)
	refused("statement", a.NotReplayed.Statement)
	refused("session", a.NotReplayed.Session)
	refused("not_kept", a.NotReplayed.NotKept)
	refused("repeat_limit", a.NotReplayed.RepeatLimit)
	refused("no_host", a.NotReplayed.NoHost)
}

func (c *collector) observeHost(o metric.Observer, p pool.PoolStats, h pool.HostStats) {
	host := append(server(h.Addr), keyPool.String(p.Name))
	if h.IP != "" {
		host = append(host, keyPeer.String(h.IP))
	}
	with := func(more ...attribute.KeyValue) metric.ObserveOption {
		return metric.WithAttributes(append(more, host...)...)
	}
	at := with()
	o.ObserveInt64(c.connections, int64(h.Idle), with(keyConnState.String("idle")))
	o.ObserveInt64(c.connections, int64(h.InUse), with(keyConnState.String("used")))
	o.ObserveInt64(c.limit, int64(h.MaxConns), at)
	o.ObserveInt64(c.idleMin, int64(h.MinConns), at)
	o.ObserveInt64(c.dials, c.totals.add(source{"dials", p.Name, dsn.Label(h.Addr, h.IP)}, p.Name, h.Dials), at)
	o.ObserveInt64(c.dialErrors, c.totals.add(source{"dial errors", p.Name, dsn.Label(h.Addr, h.IP)}, p.Name, h.DialErrors), at)
	o.ObserveInt64(c.hostOverloaded, boolToInt(h.Overloaded), at)
	o.ObserveInt64(c.hostStalled, boolToInt(h.Stall.Cause != ""), at)
	if h.LagKnown {
		o.ObserveFloat64(c.lag, h.Lag.Seconds(), at)
	}
	for _, state := range hostStates {
		o.ObserveInt64(c.hostState, boolToInt(h.State == state), with(keyHostState.String(string(state))))
	}
}

func (c *collector) observeTrail(o metric.Observer, s audit.Stats) {
	o.ObserveInt64(c.written, s.Written)
	o.ObserveInt64(c.spooled, s.Spooled)
	o.ObserveInt64(c.replayed, s.Replayed)
	o.ObserveInt64(c.resent, s.Resent)
	o.ObserveInt64(c.setAside, s.SetAside)
	o.ObserveInt64(c.failed, s.Failed)
	o.ObserveInt64(c.backlog, s.Backlog)
}

func (c *collector) observeFolder(o metric.Observer, s audit.FolderState) {
	o.ObserveInt64(c.rejectedOnDisk, s.Rejected)
	o.ObserveInt64(c.damagedOnDisk, s.Damaged)
	o.ObserveInt64(c.folderWritable, boolToInt(s.Err == nil))
}

// server splits a host's address. The Unix socket of MySQL has no port.
func server(addr string) []attribute.KeyValue {
	host, digits, err := net.SplitHostPort(addr)
	if err != nil {
		host = addr
	}
	attrs := []attribute.KeyValue{keyAddress.String(host)}
	if port, err := strconv.Atoi(digits); err == nil && port != 0 {
		attrs = append(attrs, keyPort.Int(port))
	}
	return attrs
}

func boolToInt(on bool) int64 {
	if on {
		return 1
	}
	return 0
}
