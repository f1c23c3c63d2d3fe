package pool

import (
	"context"
	"time"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/hostpool/waitqueue"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/ownwrites/bookmark"
	"github.com/standfast-db/standfast/internal/session"
	"github.com/standfast-db/standfast/internal/session/commits"
)

// lease implements session.Lease: it carries a session's reports to the topology
// monitor. It is one pointer, so handing it out allocates nothing.
type lease struct{ conn *hostpool.Conn }

// binding is the one under which the connection was acquired.
func (l lease) binding() *binding { return l.conn.Holder().(*binding) }

func (l lease) Link() *engine.Link { return &l.conn.Link }

func (l lease) Server() engine.Report { return l.conn.Report() }

func (l lease) Origin() (alias string, host dsn.Addr) { return l.binding().name, l.conn.Pool().Addr() }

func (l lease) Release() {
	b := l.binding()
	var use waitqueue.Use
	if b.capped() && !l.conn.Detached() {
		use = b.handle.cap.release(l.conn)
	} else {
		use = l.conn.Release()
	}
	if use.Interrupted {
		b.handle.abandoned.Add(1)
	}
}

func (l lease) Note(a engine.Activity, statement string) { l.conn.Note(a, statement) }

func (l lease) Detach() {
	if b := l.binding(); l.conn.Detach() && b.capped() {
		b.handle.cap.give()
	}
}

func (l lease) StopInterrupted() { l.conn.StopInterrupted() }

func (l lease) MayBeOrphaned(o engine.Orphan) { l.conn.MayBeOrphaned(o) }

func (l lease) Retire() { l.conn.Retire() }

func (l lease) MarkPrivate() { l.conn.MarkPrivate() }

func (l lease) Claim(claimant uint64, lock, settings bool) session.Claim {
	return l.conn.Claim(claimant, lock, settings)
}

func (l lease) Private() bool { return l.conn.Private() }

func (l lease) Commits() (*commits.Table, time.Duration) {
	c := l.binding().cluster()
	return c.commits, c.cfg.Failover.Timeout
}

func (l lease) WritesTo() (pool bookmark.Pool, forReads bool) {
	b := l.binding()
	switch forReads = usesReaders(b.cfg.Mode); {
	case l.conn.AcceptedWrites():
		return b.cluster().ref, forReads
	case forReads:
		return nil, true
	}
	return b.cluster().ref, b.fallsToStandby(b.route()) // its server may have been promoted since
}

func (l lease) Aside(ctx context.Context, use func(*engine.Link) error) error {
	return l.conn.Pool().RunAside(ctx, use)
}

func (l lease) StallHint() string { return l.binding().cluster().stallHint(l.conn.Pool().Addr()) }

// ReportTimeout has the hosts probed, because callers with short deadlines never
// wait long enough for EFM to notice a stall.
func (l lease) ReportTimeout() { l.binding().cluster().monitor.Refresh() }

func (l lease) ReportBroken() { l.conn.ReportLoss() }

// Demoted takes a read-only error only as a hint, as a session can make itself read-only.
func (l lease) Demoted(ctx context.Context) bool {
	b := l.binding()
	monitor := b.cluster().monitor
	snapshot := monitor.Snapshot()
	switch mode := b.group.mode; {
	case mode == failover.StrictWriter, mode == "" && !snapshot.SingleHost:
		return l.confirmDemotion(ctx)
	case mode == "": // no role is enforced, but the name may have moved to a new writer
		l.confirmDemotion(ctx)
	case l.conn.ToWriter():
		monitor.Refresh()
	}
	return false
}

// confirmDemotion has the hosts probed, and reports whether this one has changed.
func (l lease) confirmDemotion(ctx context.Context) bool {
	c := l.binding().cluster()
	// PostgreSQL tells its sessions of a reload one by one, so the monitor's may
	// not have heard yet. A new one has.
	recheck := c.monitor.Recheck(hoststate.Fault{Addr: l.conn.Pool().Addr(), Kind: hoststate.NeedsNewConn})
	snapshot := c.await(ctx, func(s *hoststate.Snapshot) bool { return l.outdated(s) || s.Answers(recheck) })
	if snapshot == nil {
		return false
	}
	if l.outdated(snapshot) {
		return true
	}
	if snapshot.Host(recheck.Addr).Report.BootID != l.conn.Server().BootID {
		l.conn.Pool().RetireServer(l.conn.Server()) // a proxy leads elsewhere now
	}
	return false
}

// outdated reports whether the host has changed since the connection was opened.
func (l lease) outdated(snapshot *hoststate.Snapshot) bool {
	host := snapshot.Host(l.conn.Pool().Addr())
	return host == nil || host.Generation != l.conn.Generation()
}
