package pool

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/standfast-db/standfast/failfast"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/session"
	"github.com/standfast-db/standfast/internal/session/replay"
)

// Stats is the state of a registry, sorted by name. It holds no password.
type Stats struct {
	Aliases []AliasStats `json:"aliases"`
	Pools   []PoolStats  `json:"pools"`
	// DroppedEvents counts the events that slow subscribers have missed.
	DroppedEvents int64 `json:"dropped_events"`
}

// AliasStats is the state of a functional alias. Its counters last as long as
// the registry.
type AliasStats struct {
	Name        string        `json:"name"`
	Description string        `json:"description,omitempty"`
	Pool        string        `json:"pool"`
	Mode        failover.Mode `json:"mode,omitempty"`
	FailFast    bool          `json:"fail_fast"`
	// ModeInForce is Mode, or the default where that is empty. It is empty itself for a
	// single host that is used whatever its role.
	ModeInForce failover.Mode `json:"mode_in_force,omitempty"`
	// ExactlyOnce, TransactionReplay and RetryReads are the settings in force.
	ExactlyOnce       bool `json:"exactly_once"`
	TransactionReplay bool `json:"transaction_replay"`
	RetryReads        bool `json:"retry_reads"`
	// MaxConns is the alias's cap, or zero.
	MaxConns int `json:"max_conns,omitempty"`
	// ReservedConns is its reserved_conns: how many the other aliases leave to it on each host.
	ReservedConns int `json:"reserved_conns,omitempty"`

	// Ready is true while a suitable host is known. Problem says why none is, and ProblemSince since when.
	Ready        bool      `json:"ready"`
	Problem      string    `json:"problem,omitempty"`
	ProblemSince time.Time `json:"problem_since,omitzero"`
	Tripped      bool      `json:"tripped"`
	TrippedSince time.Time `json:"tripped_since,omitzero"`
	// InUse counts the connections that it holds, those of a pool that has been replaced too.
	InUse int `json:"in_use"`
	// Waiting counts its callers who wait: for a suitable host, for its cap, or for a connection.
	Waiting int `json:"waiting"`
	// Overloaded is true from when callers keep being turned away at its own cap until they are served again.
	Overloaded      bool      `json:"overloaded"`
	OverloadedSince time.Time `json:"overloaded_since,omitzero"`

	// Acquired counts the connections handed to its callers.
	Acquired int64 `json:"acquired"`
	// Waits counts the waits for a connection, WaitTime is their sum, and
	// Timeouts counts those that ran out of time.
	Waits    int64         `json:"waits"`
	WaitTime time.Duration `json:"wait_time_ns"`
	Timeouts int64         `json:"timeouts"`
	// Rejected counts the calls that got failfast.ErrTripped.
	Rejected int64 `json:"rejected"`
	// Lost counts the calls that lost their connection.
	Lost int64 `json:"lost"`
	// Abandoned counts the calls and transactions that were broken off because their context ended.
	Abandoned int64 `json:"abandoned"`
	// Repeated counts the times that a call was made again: one outside a transaction, or the first in one.
	Repeated int64 `json:"repeated"`
	// Replayed counts the times that transaction_replay has run a lost transaction again, with the
	// same results. NotReplayed counts the lost transactions that it had to give up.
	Replayed    int64          `json:"replayed"`
	NotReplayed ReplayRefusals `json:"not_replayed"`
	// Settled counts the lost commits whose outcome exactly_once has found out, and
	// Unsettled those that it had to leave unknown.
	Settled   int64 `json:"settled"`
	Unsettled int64 `json:"unsettled"`
	// ReadsWaited counts the calls under ReadYourWrites that waited for a reader to catch
	// up, and ReadsOnWriter those that went to the writer in place of a reader.
	ReadsWaited   int64 `json:"reads_waited"`
	ReadsOnWriter int64 `json:"reads_on_writer"`
}

// ReplayRefusals counts the lost transactions that were not replayed, by the reason.
type ReplayRefusals struct {
	// Differs is for a statement that gave another result.
	Differs int64 `json:"differs"`
	// Key is for a generated value that could not be kept.
	Key int64 `json:"key"`
	// Lock is for an advisory or table lock.
	Lock int64 `json:"lock"`
	// Statement is for COPY, CALL, DDL and the like.
	Statement int64 `json:"statement"`
	// Session is for session state, a pinned connection and raw access.
	Session int64 `json:"session"`
	// NotKept is for over 1 MiB of statements and arguments, or an argument that cannot be copied.
	NotKept int64 `json:"not_kept"`
	// RepeatLimit is for a loss after which no call is repeated, such as a kill or a time limit.
	RepeatLimit int64 `json:"repeat_limit"`
	// NoHost is for a transaction that got no new connection in time.
	NoHost int64 `json:"no_host"`
}

// PoolStats is the state of a pool alias. Its counters start again when a reload
// or restart replaces the pool.
type PoolStats struct {
	Name string `json:"name"`
	// URL has its password hidden.
	URL string `json:"url"`
	// MinConns and MaxConns apply to each host. The readers behind one name divide them.
	MinConns int         `json:"min_conns"`
	MaxConns int         `json:"max_conns"`
	Hosts    []HostStats `json:"hosts"`
	// Failovers counts the changes of writer.
	Failovers int64 `json:"failovers"`
	// EFMAborts counts the times that EFM gave a host up.
	EFMAborts int64 `json:"efm_aborts"`
	// Probes counts the monitors' probes.
	Probes int64 `json:"probes"`
}

// HostState is what a host is good for. Its text is the name of its constant in
// the form "writer".
type HostState string

// The states of a host.
const (
	// HostUnknown has not answered yet.
	HostUnknown = HostState(hoststate.Unknown)
	// HostWriter gets the writes.
	HostWriter = HostState(hoststate.Writer)
	// HostReader is read-only, or a spare of a multi-writer cluster.
	HostReader = HostState(hoststate.Reader)
	// HostDown cannot be reached.
	HostDown = HostState(hoststate.Down)
	// HostRefusing is alive, but refuses to let the pool in.
	HostRefusing = HostState(hoststate.Refusing)
	// HostBarred is a former or a second writer, or belongs to another cluster.
	HostBarred = HostState(hoststate.Barred)
	// HostDuplicate is a further address of a server that is listed already.
	HostDuplicate = HostState(hoststate.Duplicate)
)

// HostStats is the state of one host of a pool.
type HostStats struct {
	// Addr is host:port, as in the URL. A name is there once for each of its addresses, the writer first.
	Addr string `json:"addr"`
	// IP is that address. It is empty where the pool has looked nothing up.
	IP    string    `json:"ip,omitempty"`
	State HostState `json:"state"`
	// Since is when the pool first saw the host in this state.
	Since time.Time `json:"since"`
	// Problem says what is wrong with the host, if anything, and ProblemSince since when.
	Problem      string    `json:"problem,omitempty"`
	ProblemSince time.Time `json:"problem_since,omitzero"`
	// Stall says why calls hang on it, although it answers.
	Stall Stall `json:"stall,omitzero"`
	Idle  int   `json:"idle"`
	// InUse includes Outdated, the connections that callers still hold from before a reload or
	// restart. Those do not count against MaxConns.
	InUse    int `json:"in_use"`
	Outdated int `json:"outdated"`
	// MinConns and MaxConns are its part of the pool's.
	MinConns int `json:"min_conns"`
	MaxConns int `json:"max_conns"`
	// Reserved counts the places that reserved_conns keeps free now.
	Reserved int `json:"reserved"`
	// Side counts the connections beside the pool's, such as the monitor's.
	Side int `json:"side"`
	// Waiting counts the callers who wait for one of its connections. Their aliases count them too.
	Waiting int `json:"waiting"`
	// Overloaded is true from when they keep being turned away until they are served again.
	Overloaded      bool      `json:"overloaded"`
	OverloadedSince time.Time `json:"overloaded_since,omitzero"`
	// Dials counts the connects for callers and for min_conns, and DialErrors
	// those that failed.
	Dials      int64 `json:"dials"`
	DialErrors int64 `json:"dial_errors"`
	// Score is 1 for a host without a recent connectivity fault, and lower after one.
	Score float64 `json:"score"`
	// Response is the moving mean of its probes' times.
	Response time.Duration `json:"response_ns"`
	// Lag is how far a reader is behind, if LagKnown. It is measured only under max_lag.
	Lag      time.Duration `json:"lag_ns"`
	LagKnown bool          `json:"lag_known"`
}

// Stats returns the present state, without I/O.
func (r *Registry) Stats() Stats {
	s := r.state.Load()
	stats := Stats{DroppedEvents: r.events.dropped.Load()}
	load := r.outdatedLoad(s)
	for _, name := range slices.Sorted(maps.Keys(s.clusters)) {
		c := s.clusters[name]
		sizes := c.sizes.Load()
		stats.Pools = append(stats.Pools, PoolStats{
			Name: name, URL: c.source.String(), MinConns: sizes.MinConns, MaxConns: sizes.MaxConns, Hosts: c.hostStats(load),
			Failovers: c.failovers.Load(), EFMAborts: c.aborts.Load(), Probes: c.probes.Load(),
		})
	}
	for _, name := range slices.Sorted(maps.Keys(s.cfg.Aliases)) {
		h := s.aliases[name]
		stats.Aliases = append(stats.Aliases, h.stats(load))
	}
	return stats
}

func (h *handle) replayRefusals() ReplayRefusals {
	count := func(r replay.Reason) int64 { return h.refusals[r].Load() }
	return ReplayRefusals{
		Differs: count(replay.Differs), Key: count(replay.Key), Lock: count(replay.Lock), Statement: count(replay.Statement),
		Session: count(replay.Session), NotKept: count(replay.NotKept), RepeatLimit: count(replay.RepeatLimit), NoHost: count(replay.NoHost),
	}
}

func (h *handle) stats(l load) AliasStats {
	b, overloadedSince := h.binding.Load(), h.cap.overload.Since()
	stats := AliasStats{
		Name: b.name, Description: b.cfg.Description, Pool: b.cfg.Pool, Mode: b.cfg.Mode,
		FailFast: b.cfg.FailFast, MaxConns: b.cfg.MaxConns, ReservedConns: b.cfg.ReservedConns,
		InUse: l.held[h], Waiting: int(h.awaitingHost.Load()+h.reads.Waiting.Load()) + h.cap.waiting() + l.queued[h],
		Overloaded: !overloadedSince.IsZero(), OverloadedSince: overloadedSince,
		Acquired: h.acquired.Load(), Waits: h.waits.Load(), WaitTime: time.Duration(h.waitTime.Load()),
		Timeouts: h.timeouts.Load(), Rejected: h.rejected.Load(), Lost: h.lost.Load(), Abandoned: h.abandoned.Load(),
		ExactlyOnce: b.policy.ExactlyOnce, RetryReads: b.policy.RetryReads, Repeated: h.recoveries[session.Repeated].Load(),
		TransactionReplay: b.policy.Replay, Replayed: h.recoveries[session.Replayed].Load(), NotReplayed: h.replayRefusals(),
		ReadsWaited: h.reads.Waited.Load(), ReadsOnWriter: h.reads.OnWriter.Load(),
		Settled: h.recoveries[session.Settled].Load(), Unsettled: h.recoveries[session.Unsettled].Load(),
	}
	if tripped, ok := errors.AsType[*failfast.TrippedError](b.gate.Err()); ok {
		stats.Tripped, stats.TrippedSince = true, tripped.Since
	}
	r := b.route()
	if stats.ModeInForce = b.cfg.Mode; b.cfg.Mode == "" && !r.Snapshot.SingleHost {
		stats.ModeInForce = failover.StrictWriter
	}
	switch {
	case b.err != nil:
		stats.Problem = b.err.Error()
	case !r.Ready():
		stats.Problem, stats.ProblemSince = r.Err.Error(), r.NoHostSince
	default:
		stats.Ready = true
	}
	return stats
}

// hostStats also adds the hosts' callers to l.
func (c *cluster) hostStats(l load) []HostStats {
	c.mu.Lock()
	defer c.mu.Unlock()
	all, order := []HostStats{}, map[string]int{}
	for i, state := range c.snapshot.Hosts {
		order[state.Addr.String()] = i
		if h := c.hosts[state.Addr]; h != nil {
			all = append(all, h.stats(l))
		}
	}
	// Whoever looks a host up by its name should find the address that is in use.
	rank := func(h HostStats) int { return slices.Index([]HostState{HostReader, HostWriter}, h.State) }
	slices.SortStableFunc(all, func(a, b HostStats) int { return cmp.Or(order[a.Addr]-order[b.Addr], rank(b)-rank(a)) })
	return all
}

func (h *host) stats(l load) HostStats {
	now := h.Stats()
	waiting := l.add(now.Holders, h.Waiters())
	health, outdated := now.Host.Health, l.outdated[poolHost{h.cluster.name, h.Addr()}]
	stats := HostStats{
		Addr: h.Addr().String(), IP: h.Addr().IP, State: HostState(now.Host.State), Since: now.StateSince, ProblemSince: now.TroubleSince,
		Idle: now.Idle, InUse: len(now.Holders) + outdated, Outdated: outdated, Side: h.Side().Count(), Waiting: waiting,
		Overloaded: !now.OverloadedSince.IsZero(), OverloadedSince: now.OverloadedSince,
		MinConns: now.Limits.MinConns, MaxConns: now.Limits.MaxConns, Reserved: now.Reserved, Dials: now.Dials, DialErrors: now.DialErrors,
		Score: health.Score(), Response: health.Response(), Lag: health.Lag(), LagKnown: health.LagKnown() && now.Host.State == hoststate.Reader,
	}
	if now.Host.State.Usable() { // the watcher takes a moment to see that the calls are gone
		stats.Stall = stallOf(h.stalls.Finding())
	}
	switch {
	case now.Host.Err != nil:
		stats.Problem = now.Host.Err.Error()
	case now.Host.Silent:
		stats.Problem = hoststate.SlowProbe
	case now.ConnectErr != nil:
		stats.Problem = hoststate.FailedConnect + now.ConnectErr.Error()
	}
	return stats
}
