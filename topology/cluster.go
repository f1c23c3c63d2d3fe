package topology

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/wiring"
)

// maxBoots bounds the servers remembered behind one address.
const maxBoots = 16

type status int

const (
	unprobed status = iota
	down
	refusing
	up
)

// cluster is the monitor's state machine. It does no I/O, and is told the time.
//
// Probes overlap and answers come in any order, so freshness is counted in
// rounds: whoever needs news starts a round, and an answer counts for the round
// in which its probe began.
type cluster struct {
	cfg    Config
	pool   wiring.Topology
	demand wiring.Demand

	members []*member
	seeds   []*member // the hosts in the URL, once the members have been discovered
	// inherited are the members from before a reload whose names have yet to be discovered again.
	inherited []candidate
	// severalServers is true while the URL's name is known to have more than one server.
	severalServers bool
	aloneSince     time.Time // since when it has listed only one, or zero
	bootRound      uint64    // began when one of a name's several addresses last showed a new run

	round uint64
	epoch uint64

	history  *history
	decision decision // of the latest election
	writer   *member
	vacantAt time.Time // since when there has been no writer
	// changeRound began when a host last came to accept writes, or the writer lost
	// its place. An election counts only the answers from that round on.
	changeRound uint64

	discovered bool
	urlTarget  dsn.Addr // the name of the instance that the URL leads to
	positions  positionLog

	searchingAt time.Time // zero while every demand is met
	highUntil   time.Time
	// graceUntil is how long hosts that have never answered are waited for, after
	// the first answer of one that accepts writes. Where every connect is slow,
	// they are all silent by then.
	graceUntil time.Time

	rest    rest
	wokenAt time.Time // when a call last ended a rest
}

// member is one address that the monitor probes.
type member struct {
	candidate
	name       *name
	status     status
	err        error
	report     engine.Report
	silent     bool // the probe in flight is overdue
	redialling bool // the monitor itself has asked for a new connection in this probe
	redial     bool // the next probe needs a new connection
	conn       ownConn

	probeRound   uint64 // in which its latest probe began
	answerRound  uint64 // the same for its latest finished probe
	retryRound   uint64 // from which it must be tried again, although it is down
	recheckRound uint64 // that its latest recheck started
	rechecked    uint64 // the same for its latest answered recheck
	connectRound uint64 // in which the latest probe began that has opened a connection
	failedRound  uint64 // since which the pool has been unable to connect, or zero

	// shunnedSince says since when each new connection has led to a replaced writer, or is zero.
	shunnedSince time.Time

	barAnnounced   bool
	gapAnnounced   bool
	lagAnnounced   bool
	lagAnnouncedAt time.Time

	seed      bool
	lagErr    error     // why it may not serve as a reader
	currentAt time.Time // up to when it is known to have every commit
	health    *hoststate.Health

	failures              int
	jitter                float64
	began, ended, dialled time.Time

	generation  uint64
	published   hoststate.Host
	publishedAt time.Time
}

// newCluster keeps what previous knows about servers and addresses, unless that is nil.
func newCluster(cfg Config, pool wiring.Topology, previous *cluster, now time.Time) *cluster {
	c := &cluster{cfg: cfg, pool: pool, round: 1, vacantAt: now, history: newHistory()}
	if previous != nil {
		c.inherit(previous)
	}
	for _, addr := range pool.Hosts {
		c.addName(addr)
	}
	return c
}

func (c *cluster) inherit(old *cluster) {
	c.inherited = slices.Clone(old.inherited)
	for _, m := range old.members {
		if old.discovered || slices.Contains(c.pool.Hosts, m.name.addr) {
			c.inherited = append(c.inherited, m.candidate)
		}
	}
	c.inherited = c.inherited[max(0, len(c.inherited)-maxRecords):]
	names := slices.Clone(c.pool.Hosts)
	for _, known := range c.inherited {
		if !slices.Contains(names, known.addr.Name()) {
			names = append(names, known.addr.Name())
		}
	}
	if old.writer == nil {
		c.vacantAt = old.vacantAt
	}
	c.history, c.epoch = old.history.carriedTo(names), old.epoch+1
	c.history.interrupted = c.history.interrupted && !c.cfg.MultiWriter
	c.severalServers = old.severalServers && slices.Equal(old.pool.Hosts, c.pool.Hosts)
}

func (c *cluster) oneName() bool { return len(c.pool.Hosts) == 1 }

// oneServer reports whether the URL is known to lead to no more than one server at a time.
func (c *cluster) oneServer() bool {
	return !c.severalServers && !slices.ContainsFunc(c.members, func(m *member) bool { return m.name != c.members[0].name })
}

// singleHost reports whether an alias with no mode is served in any role. That ends when other
// aliases divide a name's servers into a writer and readers.
func (c *cluster) singleHost() bool {
	divided := c.needsReader() && c.severalServers && c.history.writer != nil
	return c.oneName() && !c.discovered && !divided
}

func (c *cluster) needsReader() bool { return c.demand.Reader || c.demand.ReaderOrWriter }

// anyServer reports whether the URL has one plain host, and no alias has asked for a role.
func (c *cluster) anyServer() bool { return c.singleHost() && !c.demand.Writer && !c.needsReader() }

// multiWriter also holds for a name whose servers say so themselves.
func (c *cluster) multiWriter() bool {
	return c.cfg.MultiWriter || c.oneName() && slices.ContainsFunc(c.members, func(m *member) bool { return m.report.Peer })
}

// rolesMatter is false for a single host with no strict-writer alias: it serves in any role.
func (c *cluster) rolesMatter() bool { return !c.singleHost() || c.demand.Writer }

// shutsMonitorOut reports whether the monitor cannot get in, and the host keeps its role
// all the same, as it may well be serving the pool's open connections.
func (m *member) shutsMonitorOut() bool { return m.status == up && m.err != nil }

// unreached reports whether the monitor cannot connect, although the pool's
// connections still work.
func (m *member) unreached() bool { return m.shutsMonitorOut() && !engine.Refused(m.err) }

// reportStale reports whether the host's last report may be out of date.
func (m *member) reportStale() bool { return m.silent || m.shutsMonitorOut() }

// startRound starts a round.
func (c *cluster) startRound() uint64 {
	c.round++
	return c.round
}

// recheck starts a round that new connections to m must wait for.
func (c *cluster) recheck(m *member) { m.recheckRound = c.startRound() }

// retryDownHosts has the dead hosts tried again in this round. When one host comes
// back, as after a network cut, a better one may be back as well.
func (c *cluster) retryDownHosts() {
	for _, m := range c.members {
		if m.status == down {
			m.retryRound = c.round
		}
	}
}

// beginProbe notes the start of a probe, and says what it is to ask.
func (c *cluster) beginProbe(m *member, now time.Time) engine.ProbeRequest {
	redial := m.redial || c.shouldRedial(m, now)
	m.probeRound, m.began, m.silent, m.redial = c.round, now, false, false
	renew := !now.Before(c.expiry(m))
	m.redialling = redial || renew
	if redial {
		m.dialled = now // also if it fails, and the open connection answers
	}
	request := engine.ProbeRequest{Redial: redial, Renew: renew, MayWake: c.mayWake(m.published.State)}
	if !c.movedBack(m, now) {
		request.Shuns = c.shuns(m)
	}
	return request
}

// finishProbe notes the result of a probe.
func (c *cluster) finishProbe(m *member, answer engine.Answer, err error, now time.Time) {
	nothingBroke := m.conn.released && m.rechecked >= m.recheckRound
	watched := m.err == nil && (m.redialling || nothingBroke || now.Sub(m.ended) < grace)
	m.conn.noteProbe(answer, err, now)
	m.answerRound, m.ended, m.silent = m.probeRound, now, false
	m.jitter = 0.5 + c.pool.Machine.Float64()/2
	if err == nil && !m.mayBeOurs(answer.Report) {
		err = errWithdrawn
	}
	if err == nil && answer.Discovered {
		c.discover(m, answer, now)
	}
	_, stillServing := errors.AsType[*engine.StillServing](err)
	switch {
	case !slices.Contains(c.members, m):
	case err == nil:
		if answer.Reconnected {
			m.dialled, m.connectRound = now, m.probeRound
		}
		if m.connectRound >= m.failedRound {
			m.failedRound = 0
		}
		// A new connection hints at a restart only if the old one broke, and not just
		// now: a host that hangs up after each answer would be rechecked without end.
		answer.Reconnected = answer.Reconnected && !watched
		if m.status == unprobed && answer.Writer && c.graceUntil.IsZero() {
			c.graceUntil = now.Add(grace)
		}
		m.err, m.failures = nil, 0
		c.recordAnswer(m, answer)
		c.noteProgress(m, answer.Progress, now)
		if m.health.Success(); answer.Took > 0 {
			m.health.NoteResponse(answer.Took)
		}
	case engine.Refused(err):
		m.err = err
		m.failures++
		if !m.published.State.Usable() {
			m.status = refusing
		}
	case stillServing && m.published.State.Usable() && !c.leaves(err):
		m.err = err
	default:
		c.markDown(m, err)
	}
}

func (c *cluster) markDown(m *member, err error) {
	m.status, m.err = down, err
	c.history.noteLoss(m.addr)
	m.failures++
	m.health.Fault()
}

// recordAnswer takes in what a host says about itself.
func (c *cluster) recordAnswer(m *member, answer engine.Answer) {
	was, now := m.report, answer.Report
	known := len(m.boots) > 0
	restarted := m.remember(now.BootID) && known
	if was.BootID != now.BootID && len(c.membersOf(m.name)) > 1 {
		c.bootRound = c.startRound()
	}
	returned := m.status != up || restarted
	moved := was.Writer && now.Writer && was.Timeline != now.Timeline
	if restarted || moved {
		m.generation++
	}
	if answer.LeftSilent || !now.Writer {
		c.history.noteLoss(m.addr)
	}
	if was.BootID != now.BootID {
		m.shunnedSince = time.Time{}
	}
	m.status, m.report, m.firstCluster = up, now, cmp.Or(m.firstCluster, now.ClusterID)

	if !now.Writer {
		return
	}
	if returned || !was.Writer || was.BootID != now.BootID {
		c.changeRound = c.startRound()
	}
	if m == c.writer && (returned || moved || answer.Reconnected) {
		// It may have been replaced while nobody was watching.
		c.epoch++
		c.recheck(m)
		returned = true
	}
	if returned {
		c.retryDownHosts()
	}
}

// mayBeOurs reports whether an answer can be from one of the pool's servers. Where the name has left an
// address, only a server that was there before counts, or the first to answer: some names change
// with each look-up.
func (m *member) mayBeOurs(report engine.Report) bool {
	return m.listed() || len(m.boots) == 0 || slices.Contains(m.boots, report.BootID)
}

// remember reports whether boot is new at this address.
func (m *member) remember(boot string) bool {
	if slices.Contains(m.boots, boot) {
		return false
	}
	m.boots = slices.Concat(m.boots[max(0, len(m.boots)-maxBoots+1):], []string{boot}) // a reload shares the old list
	return true
}

// replyOf says whether m has answered a probe of the given round or a later one.
func (c *cluster) replyOf(m *member, round uint64) reply {
	switch {
	case m.answerRound >= round, m.status == refusing, m.shutsMonitorOut():
		return answered
	case m.status == down && m.answerRound >= m.retryRound:
		return answered // it need not fail again
	case m.silent && m.probeRound >= m.retryRound:
		return overdue
	}
	return awaited
}

// finishRechecks ends the recheck of each host that has answered. That of one which may get writes,
// or of a withdrawn address, also needs the others' answers, as one of them may have replaced it.
func (c *cluster) finishRechecks() {
	for _, m := range c.members {
		round := min(m.answerRound, m.recheckRound)
		// An alias that keeps no role does not wait for an election.
		getsWrites := m == c.writer || c.writer == nil && m.report.Writer && !c.rolesMatter()
		for _, other := range c.members {
			if (getsWrites || !m.listed()) && c.replyOf(other, round) == awaited {
				round = other.answerRound
			}
		}
		m.rechecked = max(m.rechecked, round)
	}
}
