package topology

import (
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/wiring"
)

// maxBoots bounds the servers remembered behind one name.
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
	round   uint64
	epoch   uint64

	history  *history
	decision decision // of the latest election
	writer   *member
	vacantAt time.Time // since when there has been no writer
	// changeRound began when a host last came to accept writes, or the writer lost
	// its place. An election counts only the answers from that round on.
	changeRound uint64

	discovered bool
	urlTarget  dsn.Addr // the member that the URL leads to
	positions  positionLog

	searchingAt time.Time // zero while every demand is met
	highUntil   time.Time
	// graceUntil is how long hosts that have never answered are waited for, after
	// the first answer of one that accepts writes. Where every connect is slow,
	// they are all silent by then.
	graceUntil time.Time
}

type member struct {
	addr       dsn.Addr
	status     status
	err        error
	report     engine.Report
	boots      []string // the server runs seen under this name: several behind a balancer
	silent     bool     // the probe in flight is overdue
	redialling bool     // the monitor itself has asked for a new connection in this probe
	redial     bool     // the next probe needs a new connection

	probeRound   uint64 // in which its latest probe began
	answerRound  uint64 // the same for its latest finished probe
	retryRound   uint64 // from which it must be tried again, although it is down
	recheckRound uint64 // that its latest recheck started
	rechecked    uint64 // the same for its latest answered recheck

	addresses int // behind its name
	nameHistory

	barAnnounced bool
	gapAnnounced bool

	seed       bool
	unlistedAt time.Time // since when the writer has not listed it
	lagErr     error     // why it may not serve as a reader
	currentAt  time.Time // up to when it is known to have every commit
	warned     bool      // that its lag cannot be read
	health     *hoststate.Health

	failures              int
	jitter                float64
	began, ended, dialled time.Time

	generation  uint64
	published   hoststate.Host
	publishedAt time.Time
}

func newCluster(cfg Config, pool wiring.Topology, now time.Time) *cluster {
	c := &cluster{cfg: cfg, pool: pool, round: 1, vacantAt: now, history: newHistory()}
	for _, addr := range pool.Hosts {
		c.add(addr)
	}
	return c
}

func (c *cluster) add(addr dsn.Addr) *member {
	m := &member{addr: addr, recheckRound: c.round, rechecked: c.round, health: hoststate.NewHealth(c.pool.ClearAfter)}
	m.published = hoststate.Host{Addr: addr, State: hoststate.Unknown, Health: m.health}
	c.members = append(c.members, m)
	return m
}

func (c *cluster) find(addr dsn.Addr) *member {
	if i := slices.IndexFunc(c.members, func(m *member) bool { return m.addr == addr }); i >= 0 {
		return c.members[i]
	}
	return nil
}

func (c *cluster) singleHost() bool { return len(c.members) == 1 && !c.discovered }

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
	redial := m.redial || c.shouldResolveAgain(m, now)
	m.probeRound, m.began, m.silent, m.redial = c.round, now, false, false
	m.redialling = redial
	if redial {
		m.dialled = now // also if it fails, and the open connection answers
	}
	return engine.ProbeRequest{Redial: redial, Want: c.wantedRole(m), Leave: m.published.State == hoststate.Barred, Replaced: c.refusedWriters(m)}
}

// finishProbe notes the result of a probe.
func (c *cluster) finishProbe(m *member, answer engine.Answer, err error, now time.Time) {
	watched := m.err == nil && (m.redialling || now.Sub(m.ended) < grace)
	m.answerRound, m.ended, m.silent = m.probeRound, now, false
	m.jitter = 0.5 + rand.Float64()/2
	if err == nil && answer.Discovered {
		c.discover(m, answer, now)
	}
	_, stillServing := errors.AsType[*engine.StillServing](err)
	switch {
	case !slices.Contains(c.members, m):
	case err == nil:
		if answer.Reconnected {
			m.dialled = now
		}
		// A new connection hints at a restart only if the old one broke, and not just
		// now: a host that hangs up after each answer would be rechecked without end.
		answer.Reconnected = answer.Reconnected && !watched
		if m.status == unprobed && answer.Writer && c.graceUntil.IsZero() {
			c.graceUntil = now.Add(grace)
		}
		m.err, m.failures = nil, 0
		c.recordAnswer(m, answer)
		c.noteAddresses(m, answer)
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
	case stillServing && m.published.State.Usable():
		m.err = err
	default:
		c.markDown(m, err)
	}
}

func (c *cluster) markDown(m *member, err error) {
	m.status, m.err, m.lostWriter = down, err, true
	m.failures++
	m.health.Fault()
}

// recordAnswer takes in what a host says about itself.
func (c *cluster) recordAnswer(m *member, answer engine.Answer) {
	was, now := m.report, answer.Report
	known := len(m.boots) > 0
	restarted := m.remember(now.BootID) && known
	returned := m.status != up || restarted
	moved := was.Writer && now.Writer && was.Timeline != now.Timeline
	replaced := m.noteWriter(answer)
	if restarted || moved || replaced {
		m.generation++
	}
	m.status, m.report = up, now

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

// remember reports whether boot is new under this name.
func (m *member) remember(boot string) bool {
	if slices.Contains(m.boots, boot) {
		return false
	}
	m.boots = append(m.boots[max(0, len(m.boots)-maxBoots+1):], boot)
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

// finishRechecks ends the recheck of each host that has answered. The writer's
// also needs the others' answers, as one of them may have replaced it.
func (c *cluster) finishRechecks() {
	for _, m := range c.members {
		round := min(m.answerRound, m.recheckRound)
		for _, other := range c.members {
			if m == c.writer && c.replyOf(other, round) == awaited {
				round = other.answerRound
			}
		}
		m.rechecked = max(m.rechecked, round)
	}
}
