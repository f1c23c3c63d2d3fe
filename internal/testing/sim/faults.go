package sim

import (
	"net/netip"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/simnet"
	"github.com/standfast-db/standfast/internal/testing/workload"
)

// fault is a kind of fault. Several are under way at once, and each mends what it has broken.
type fault struct {
	name string
	// play reports whether the fault has happened. One that finds nothing to break does not count.
	play func(actor) bool
	// needs, if not nil, says which runs can have it.
	needs func(*plan) bool
}

func hasStandby(p *plan) bool { return p.nodes > 1 }

var faults = []*fault{
	{name: "crash", play: passing(crash)},
	{name: "shutdown", play: passing(shutdown)},
	{name: "power loss", play: passing(powerLoss)},
	{name: "freeze", play: passing(freeze)},
	{name: "partition", play: passing(partition)},
	{name: "slow login", play: slowLogins},
	{name: "demotion", play: func(a actor) bool { return a.primary.Answers() && a.endure(demotion, a.primary) }},
	{name: "killed sessions", play: func(a actor) bool { return a.killSessions(a.victim(), choose(a.dice, 1, 3)) }},
	{name: "full server", play: fillServers},

	{name: "failover", play: replacing(false, crash, powerLoss, freeze, partition), needs: hasStandby},
	{name: "switchover", play: replacing(false, shutdown, demotion), needs: hasStandby},
	{name: "unfenced return", play: replacing(true, crash, powerLoss, freeze, partition), needs: hasStandby},
	{name: "promotion beside the primary", play: replacing(true, func(actor, *dbmodel.Node) func() { return func() {} }), needs: hasStandby},
	{name: "paused client", play: failOverUnseen, needs: hasStandby},
	{name: "isolated primary", play: isolatePrimary, needs: hasStandby},
	{name: "standby lag", play: holdBack("applying", (*dbmodel.Node).PauseApply), needs: hasStandby},
	{name: "replication cut", play: holdBack("receiving", (*dbmodel.Node).PauseReplication), needs: hasStandby},

	{name: "lost request", play: losing("a request is lost", func(dice) simnet.Break { return simnet.Break{} })},
	{name: "lost reply", play: losing("a reply is lost", func(dice) simnet.Break { return simnet.Break{Deliver: true} })},
	{name: "late request", play: losing("a request is delayed", func(d dice) simnet.Break {
		return simnet.Break{Deliver: true, Delay: d.between(time.Millisecond, 3*time.Second)}
	})},
	{name: "dropped connections", play: dropConnections},

	{name: "DNS outage", play: failDNS, needs: func(p *plan) bool { return p.shape.usesDNS() }},
	{name: "DNS lag", play: lagDNS, needs: func(p *plan) bool { return p.shape == movingName }},
	{name: "paused pooler", play: pausePooler, needs: func(p *plan) bool { return p.shape == pooler }},

	{name: "reload", play: reload},
	{name: "overload", play: overload},
	{name: "abandoned calls", play: abandon},
}

// keepalive is the longest that TCP takes to tell an end of a connection that the other is gone.
const keepalive = 8 * time.Second

func (a actor) endure(o outage, n *dbmodel.Node) bool {
	mend := a.suffer(o, n)
	a.linger()
	mend()
	return true
}

// passing is an outage of any node, which the manager waits out.
func passing(o outage) func(actor) bool {
	return func(a actor) bool {
		n := a.victim()
		return n.Up() && a.endure(o, n)
	}
}

// replacing is one of the outages of the primary, after which a standby is promoted. If the former primary
// returns, it does so as a primary, before it is made a standby.
func replacing(returns bool, outages ...outage) func(actor) bool {
	return func(a actor) bool {
		former := a.primary
		if len(a.standbys()) == 0 {
			return false
		}
		mend := a.suffer(choose(a.dice, outages...), former)
		a.sleep(a.between(time.Millisecond, 2*time.Second))
		if former != a.primary || !a.promote() {
			mend()
			return false
		}
		if a.linger(); returns {
			a.unfence(former)
			mend()
			a.rush()
			a.linger()
			a.rejoin(former)
			return true
		}
		a.rejoin(former)
		mend()
		return true
	}
}

// failOverUnseen is what a client finds after its machine has slept: a failover has come and gone in no time.
func failOverUnseen(a actor) bool {
	former := a.primary
	if !former.Up() || !a.promote() {
		return false
	}
	a.note("the client has slept through that, and a crash of %v", former)
	a.evidence.mark(troubled)
	former.Kill()
	a.unfence(former)
	a.start(former, 0)
	thaw := a.primary.Freeze() // it is still busy with its promotion
	a.sleep(a.between(time.Millisecond, 200*time.Millisecond))
	thaw()
	a.linger()
	a.rejoin(former)
	return true
}

// isolatePrimary leaves commits that no standby has, makes them visible by ending their wait, and fails over.
func isolatePrimary(a actor) bool {
	standbys, n := a.standbys(), a.primary
	if len(standbys) == 0 {
		return false
	}
	for _, standby := range standbys {
		a.note("%v stops receiving", standby)
		defer a.noted(standby.PauseReplication(), "%v goes on receiving", standby)()
	}
	a.rush()
	if a.sleep(a.between(time.Millisecond, 200*time.Millisecond)); a.oneIn(2) {
		a.suffer(crash, n)()
	} else {
		a.killSessions(n, 1)
	}
	a.sleep(a.between(100*time.Millisecond, 3*time.Second)) // callers ask again meanwhile
	replacing(false, crash)(a)
	return true
}

func holdBack(what string, pause func(*dbmodel.Node) (resume func())) func(actor) bool {
	return func(a actor) bool {
		standbys := a.standbys()
		if len(standbys) == 0 {
			return false
		}
		for _, n := range standbys[a.IntN(len(standbys)):] {
			a.note("%v stops %s", n, what)
			defer a.noted(pause(n), "%v goes on %s", n, what)()
		}
		a.rush()
		a.linger()
		return true
	}
}

func (a actor) killSessions(n *dbmodel.Node, share int) bool {
	a.note("one in %d of the sessions on %v is killed", share, n)
	count := n.KillSessions(func() bool { return a.oneIn(share) })
	a.evidence.troubles(n)()
	a.evidence.mark(killed)
	return count > 0
}

func slowLogins(a actor) bool {
	n, delay := a.victim(), a.between(50*time.Millisecond, 4*time.Second)
	return a.alone("slow logins to "+n.Name, func() bool {
		a.note("logins to %v take %v", n, delay)
		defer a.evidence.troubles(n)()
		before := n.Logins()
		n.SetLoginDelay(delay)
		a.linger()
		a.note("logins to %v are quick again", n)
		n.SetLoginDelay(0)
		return n.Logins() > before
	})
}

func fillServers(a actor) bool {
	return a.alone("full servers", func() bool {
		limit, before := 1+a.IntN(a.pool.MaxConns), a.cluster.TurnedAway()
		a.note("the servers take only %d sessions", limit)
		defer a.evidence.troubles(a.cluster.Nodes...)()
		defer a.evidence.begin(full)()
		a.cluster.LimitSessions(limit)
		a.linger()
		a.note("the servers have room again")
		a.cluster.LimitSessions(0)
		return a.cluster.TurnedAway() > before
	})
}

// losing breaks a connection at its next write, which is most often chosen to be a commit. Either end
// may not learn of that for long.
func losing(what string, how func(dice) simnet.Break) func(actor) bool {
	return func(a actor) bool {
		b, text := how(a.dice), choose(a.dice, "commit", "commit", "insert", "")
		b.ClientLearns = choose(a.dice, 0, 0, 0, a.between(10*time.Millisecond, keepalive))
		b.ServerLearns = b.Delay + choose(a.dice, 0, a.between(10*time.Millisecond, keepalive))
		defer a.evidence.troubles(a.cluster.Nodes...)()
		disarm := a.BreakAt(text, b, func(server netip.AddrPort) { a.note("%s at %q, on a connection to %v: %+v", what, text, server, b) })
		a.rush()
		a.sleep(300 * time.Millisecond)
		happened := disarm()
		a.sleep(max(b.ClientLearns, b.ServerLearns))
		return happened
	}
}

func dropConnections(a actor) bool {
	n, silence := a.victim(), choose(a.dice, 0, a.between(10*time.Millisecond, keepalive))
	a.note("a firewall drops the connections to %v, and both ends learn of it after %v", n, silence)
	defer a.evidence.troubles(n)()
	count := a.BreakAll(a.ipOf(n), simnet.Break{ClientLearns: silence, ServerLearns: silence})
	a.sleep(silence)
	return count > 0
}

func failDNS(a actor) bool {
	delay := choose(a.dice, 0, 2*time.Second)
	a.note("look-ups fail after %v", delay)
	defer a.noted(a.FailDNS(delay), "look-ups work again")()
	before := a.Lookups()
	a.linger()
	return a.Lookups() > before
}

// lagDNS is a cache that still has an earlier address of the name.
func lagDNS(a actor) bool {
	a.pointAt(choose(a.dice, slices.Concat(a.standbys(), a.stale)...))
	before := a.Lookups()
	a.killSessions(a.primary, 3) // so that someone looks
	a.rush()
	a.sleep(a.between(time.Second, 5*time.Second))
	a.pointAt(a.primary)
	return a.Lookups() > before
}

func pausePooler(a actor) bool {
	a.note("the pooler pauses")
	defer a.noted(a.front.(*dbmodel.Pooler).Pause(), "the pooler resumes")()
	a.linger()
	return true
}

// reload changes the sizes, which keeps the pool, or a timing, which replaces it. Or it restarts the pool.
func reload(a actor) bool {
	cfg := a.load.Config()
	p := cfg.Pools[workload.PoolName]
	p.MinConns, p.MaxConns = a.IntN(3), max(p.MaxConns-a.IntN(3), 3)
	if a.oneIn(2) {
		p.Failover.ClearAfter = a.between(time.Second, time.Minute)
	}
	cfg.Pools[workload.PoolName] = p
	var err error
	if a.oneIn(3) {
		a.note("the pool is restarted")
		a.pools++
		err = a.load.Registry().Restart(workload.Patient)
	} else {
		a.note("a reload sets max_conns %d, clear_after %v", p.MaxConns, p.Failover.ClearAfter)
		if p.Failover.ClearAfter != a.clearAfter {
			a.pools, a.clearAfter = a.pools+1, p.Failover.ClearAfter
		}
		err = a.load.Registry().Reload(cfg)
	}
	if err != nil {
		a.evidence.violate(notWell, "a reload has failed: %v", err)
	}
	return true
}

func overload(a actor) bool {
	length := a.between(30*time.Millisecond, 300*time.Millisecond)
	a.note("slow calls flood the pool for %v", length)
	a.asleep(func() { a.load.Flood(length) })
	return true
}

func abandon(a actor) bool {
	a.note("callers abandon endless statements")
	a.asleep(a.load.Abandon)
	return true
}
