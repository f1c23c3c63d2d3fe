package topology_test

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/event"
	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/seed"
	"github.com/standfast-db/standfast/topology"
)

// settleWithin allows for a lost probe to time out, and for the one after it.
const settleWithin = probeTimeout + time.Second

// referee checks each view against the rules for two writers. It knows only
// what the views and events have shown.
type referee struct {
	*sim
	mu        sync.Mutex // guards the fields below
	highest   uint32
	last      *dsn.Addr
	vacantAt  time.Time
	successor map[dsn.Addr]dsn.Addr
	fouls     []string
}

func (r *referee) foul(format string, args ...any) {
	r.fouls = append(r.fouls, time.Now().Format("04:05.000 ")+fmt.Sprintf(format, args...))
}

func (r *referee) event(e event.Event) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if e.Kind != event.WriterRevived {
		return
	}
	if r.vacantAt.IsZero() || time.Since(r.vacantAt) < r.pool.FailoverTimeout {
		r.foul("%s was revived early", e.Host)
	}
	r.highest = 0
	for addr := range r.successor {
		if addr.String() == e.Host {
			delete(r.successor, addr)
		}
	}
}

func (r *referee) snapshot(v *hoststate.Snapshot) {
	r.mu.Lock()
	defer r.mu.Unlock()
	writers := 0
	for _, h := range v.Hosts {
		if h.State == hoststate.Writer {
			writers++
		}
		if h.State == hoststate.Down || h.State == hoststate.Refusing {
			continue
		}
		r.highest = max(r.highest, h.Report.Timeline)
		for former, successor := range r.successor {
			if !h.Report.Writer && (h.Addr == former || h.Addr == successor && h.Addr == *r.last) {
				delete(r.successor, former)
			}
		}
	}
	if writers > 1 {
		r.foul("%d writers", writers)
	}
	w := v.First(hoststate.Writer)
	if w == nil {
		if r.vacantAt.IsZero() {
			r.vacantAt = time.Now()
		}
		return
	}
	r.vacantAt = time.Time{}
	if !w.Report.Writer {
		r.foul("the writer %s is read-only", w.Addr)
	}
	if r.cfg.MultiWriter {
		return
	}
	if w.Report.Timeline < r.highest {
		r.foul("the writer %s is on timeline %d after %d", w.Addr, w.Report.Timeline, r.highest)
	}
	if by, replaced := r.successor[w.Addr]; replaced && w.Report.Timeline == 0 {
		r.foul("the writer %s had been replaced by %s", w.Addr, by)
	}
	if r.last != nil && *r.last != w.Addr && v.Host(*r.last).Report.Writer {
		r.successor[*r.last] = w.Addr
	}
	r.last = &w.Addr
}

// legitimate reports whether no rule stands against v as the only writer.
func (r *referee) legitimate(v *server) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, replaced := r.successor[v.addr]
	return r.cfg.MultiWriter || v.timeline == r.timeline && (!replaced || v.timeline != 0 && v.timeline > v.shown().Report.Timeline)
}

func (r *referee) check(t *rapid.T) {
	r.mu.Lock()
	defer r.mu.Unlock()
	require.Empty(t, r.fouls)
}

var pauses = rapid.SampledFrom([]time.Duration{0, 0, ms, 10 * ms, 100 * ms, 300 * ms, time.Second, 4 * time.Second, 11 * time.Second})

// storm is one random run of faults.
type storm struct {
	*referee
	t        *rapid.T
	steps    int
	rechecks []hoststate.Recheck
	callers  sync.WaitGroup
	waiting  sync.Map // the admissions in progress, by step
}

func (s *storm) step(ctx context.Context) {
	v := s.servers[rapid.IntRange(0, len(s.servers)-1).Draw(s.t, "host")]
	action := rapid.SampledFrom([]string{
		"kill", "restart", "freeze", "thaw", "cut", "heal", "cut all", "heal all", "promote", "demote",
		"refuse", "accept", "doubt", "doubt", "admit", "condemn", "ambush",
	}).Draw(s.t, "action")
	s.steps++
	switch action {
	case "kill":
		v.kill()
	case "restart":
		v.restart()
	case "freeze", "thaw":
		v.freeze(action == "freeze")
	case "cut", "heal":
		v.sever(action == "cut")
	case "cut all", "heal all":
		for _, v := range s.servers {
			v.sever(action == "cut all")
		}
	case "refuse", "accept":
		v.refuse(action == "refuse")
	case "promote":
		v.promote()
	case "demote":
		v.demote()
	case "doubt":
		s.rechecks = append(s.rechecks, s.Recheck(hoststate.Fault{Addr: v.addr, Kind: rapid.SampledFrom([]hoststate.FaultKind{hoststate.ConnLost, hoststate.NeedsNewConn}).Draw(s.t, "fault")}))
	case "condemn":
		s.Recheck(hoststate.Fault{Addr: v.addr, Kind: hoststate.Dead, Err: errDead})
	case "admit":
		if step, report := s.steps, v.report(); !v.dead && !v.frozen && !v.cut {
			s.waiting.Store(step, v.addr)
			s.callers.Go(func() {
				_, _ = s.Admit(ctx, v.addr, report) // either verdict may be right, but it must come
				s.waiting.Delete(step)
			})
		}
	case "ambush":
		s.ambush(ctx, v)
	}
	pass(pauses.Draw(s.t, "pause"))
	s.t.Logf("%s %s", time.Now().Format("04:05.000"), s.states())
	s.check(s.t)
}

// ambush replaces the writer by heir without a word to the monitor, and then
// offers it a connection to the old writer, restarted and unfenced.
func (s *storm) ambush(ctx context.Context, mayBePromoted *server) {
	i := slices.IndexFunc(s.servers, func(v *server) bool { return v.shown().State == hoststate.Writer })
	if i < 0 || s.cfg.MultiWriter {
		return
	}
	pass(settleWithin)
	old := s.servers[i]
	for v, state := range map[*server]hoststate.State{old: hoststate.Writer, mayBePromoted: hoststate.Reader} {
		if !v.answers() || v.shown().State != state || v.shown().Report != v.report() || old == mayBePromoted {
			return
		}
	}
	old.kill()
	pass(pauses.Draw(s.t, "until the promotion"))
	mayBePromoted.promote()
	pass(pauses.Draw(s.t, "until the restart"))
	old.restart()
	ctx, cancel := context.WithTimeout(ctx, settleWithin)
	defer cancel()
	err := old.admit(ctx)
	require.Error(s.t, err, "a connection to the old writer was admitted: %s", s.states())
	require.NotErrorIs(s.t, err, context.DeadlineExceeded)
}

// calm leaves one host that accepts writes, and the others read-only or out of reach.
func (s *storm) calm() *server {
	chosen := s.servers[rapid.IntRange(0, len(s.servers)-1).Draw(s.t, "survivor")]
	for _, v := range s.servers {
		v.refuse(false)
		if v != chosen && !v.dead && !v.frozen && !v.cut {
			v.demote()
		}
	}
	if chosen.dead {
		chosen.restart()
	}
	chosen.freeze(false)
	chosen.sever(false)
	chosen.promote()
	return chosen
}

func TestRandomFaults(t *testing.T) {
	seed.Fix(t)
	for _, kind := range []string{"timelines", "no timelines", "multi_writer"} {
		t.Run(kind, rapid.MakeCheck(func(t *rapid.T) {
			rapid.SyncTest(t, func(t *rapid.T) { weather(t, kind) })
		}))
	}
}

func weather(t *rapid.T, kind string) {
	const search, refresh = 200 * ms, 30 * time.Second
	began := time.Now()
	s := &storm{t: t, referee: &referee{
		sim:       newSim(rapid.SampledFrom([]string{"wr", "wrr", "rwr", "wwr"}).Draw(t, "roles"), kind == "timelines"),
		successor: map[dsn.Addr]dsn.Addr{}, vacantAt: began,
	}}
	s.cfg = topology.Config{MultiWriter: kind == "multi_writer", SearchInterval: search, HighRefresh: 2 * time.Second}
	s.pool.FailoverTimeout, s.onView, s.onEvent = 10*time.Second, s.snapshot, s.event
	for i, v := range s.servers {
		// No two are alike, so that the order of the answers is the same in each run.
		v.latency = rapid.SampledFrom([]time.Duration{ms, 7 * ms, 60 * ms, 300 * ms}).Draw(t, "latency") + time.Duration(i+1)*time.Microsecond
	}
	ctx, cancel := context.WithCancel(context.Background())
	s.start()
	defer s.callers.Wait()
	defer cancel()
	defer s.Close()
	pass(pauses.Draw(t, "pause"))
	for range rapid.IntRange(0, 25).Draw(t, "steps") {
		s.step(ctx)
	}

	chosen := s.calm()
	pass(time.Second) // for the answers that are under way
	bound := 2 * settleWithin
	if !s.legitimate(chosen) {
		bound += s.pool.FailoverTimeout
	}
	s.rechecks = append(s.rechecks, chosen.recheck())
	pass(bound)
	s.check(t)
	require.Equal(t, hoststate.Writer, chosen.shown().State, "%s: %v", s.states(), chosen.shown().Err)
	require.Nil(t, s.Snapshot().First(hoststate.Unknown))
	for _, d := range s.rechecks {
		require.True(t, s.Snapshot().Answers(d), "%v", d)
	}
	s.waiting.Range(func(step, addr any) bool {
		t.Fatalf("the connection to %v in step %v still waits for admission", addr, step)
		return false
	})
	admission, stop := context.WithTimeout(ctx, ms)
	defer stop()
	require.NoError(t, chosen.admit(admission))

	for _, v := range s.servers {
		// A dead host is redialled after at least half its pause.
		most := int(time.Since(began)/(reconnect/2)) + 10*(s.steps+1)
		require.LessOrEqual(t, len(v.probed(began)), most, "probes of %s", v.addr)
	}
	pass(refresh)
	require.Len(t, chosen.probesIn(2*refresh), 2, "the monitor has not come to rest")
	s.check(t)
}
