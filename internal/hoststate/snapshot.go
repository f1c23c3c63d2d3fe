// Package hoststate holds what the topology monitor knows about a pool's hosts,
// in the form in which the rest of the library reads it.
package hoststate

import (
	"errors"
	"strings"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
)

// SilentAfter is how long a host may take to answer a probe before it counts as silent.
const SilentAfter = 250 * time.Millisecond

// The problems of a host that is still in use, as the statistics word them. The status page tells them apart.
const (
	SlowProbe     = "slow to answer a probe"
	FailedConnect = "the last connect failed: "
)

// State is what a host is good for.
type State string

// The states. Package pool publishes them under its own names.
const (
	// Unknown hosts have not answered yet, or have just claimed to be the
	// writer and wait for the other hosts to answer.
	Unknown State = "unknown"
	// Down hosts cannot be reached.
	Down State = "down"
	// Refusing hosts are alive, but let no connection in.
	Refusing State = "refusing"
	// Writer is the one host that gets the writes.
	Writer State = "writer"
	// Reader hosts are read-only, or the spares of a multi-writer cluster.
	Reader State = "reader"
	// Barred hosts answer, but must get no call.
	Barred State = "barred"
	// Duplicate hosts are a further address of a server that is listed already.
	Duplicate State = "duplicate"
)

// Usable reports whether some mode sends calls to a host in this state.
func (s State) Usable() bool { return s == Writer || s == Reader }

// Host is one address in a Snapshot.
type Host struct {
	Addr  dsn.Addr
	State State
	// Err is the reason for Down, Refusing and Barred. A Reader has one while
	// max_lag keeps it out.
	Err error
	// Silent is true while a probe is overdue, or only the pool's own connections reach it.
	Silent bool
	// Report is the host's last answer, without its GTIDs.
	Report engine.Report
	// Withdrawn is true if its name no longer leads to it. It serves for want of another.
	Withdrawn bool
	// Primary is true for a Reader that was the writer, or would be if it were not read-only.
	Primary bool
	// ReplacedRun is the BootID of the last writer that has been replaced. Only the writer has it.
	ReplacedRun string
	// Generation grows when the connections to the host must be replaced.
	Generation uint64
	// Rechecked is the round of the latest Recheck that has been answered.
	Rechecked uint64
	// Discovered is true for a discovered host other than the one the URL leads to.
	Discovered bool
	// Sole is true if the URL leads to no other server.
	Sole bool
	// MayRest is true if nothing is to be sent to it while nobody calls.
	MayRest bool
	// MayWake is true if a connect may have to wait for a database that is asleep.
	MayWake bool
	Health  *Health
}

// Snapshot is a pool's hosts at one moment. It is never modified.
type Snapshot struct {
	Hosts []Host
	// Dormant are the addresses that have never answered, while another speaks for their name.
	// They are probed, but no failure is blamed on them.
	Dormant []Host
	// SingleHost is true if an alias with no mode is served in any role, as on one plain host.
	SingleHost bool
	// OneServer is true for a cluster of one, whose writer is all the readers that it has.
	OneServer bool
	// SeveralWriters is true if several hosts may accept writes by design.
	SeveralWriters bool
	// Resting is true while the monitor waits for a call. That must ask for a Refresh, and wait
	// for a snapshot without this.
	Resting bool
	// Epoch grows whenever acknowledged commits may have been lost.
	Epoch uint64
	// Replaced is closed when there is a newer snapshot.
	Replaced chan struct{}
}

// Host returns the host at addr, or nil.
func (s *Snapshot) Host(addr dsn.Addr) *Host {
	for i := range s.Hosts {
		if s.Hosts[i].Addr == addr {
			return &s.Hosts[i]
		}
	}
	return nil
}

// First returns the first host in a state, or nil.
func (s *Snapshot) First(state State) *Host {
	for i := range s.Hosts {
		if s.Hosts[i].State == state {
			return &s.Hosts[i]
		}
	}
	return nil
}

// Problem says why the host is of no use to a caller who wanted another role.
func (h *Host) Problem() error {
	switch {
	case h.Err != nil:
		return h.Err
	case h.State == Duplicate:
		return errors.New("is another address of a listed server")
	case h.State == Writer:
		return errors.New("is the writer")
	case h.State == Reader && h.Report.Writer:
		return errors.New("is a spare writer")
	case h.State == Reader:
		return errors.New("is read-only")
	}
	return errors.New("has not answered yet")
}

// Problems returns an error that names each host and what is wrong there.
func Problems(hosts []Host) error {
	p := &problems{hosts: hosts}
	for _, h := range hosts {
		if h.Err != nil {
			p.causes = append(p.causes, h.Err)
		}
	}
	return p
}

// problems has its causes ready, as database/sql unwraps the error of each call.
type problems struct {
	hosts  []Host
	causes []error
}

func (p *problems) Error() string {
	parts := make([]string, len(p.hosts))
	for i := range p.hosts {
		parts[i] = p.hosts[i].Addr.Label() + ": " + p.hosts[i].Problem().Error()
	}
	return strings.Join(parts, "; ")
}

func (p *problems) Unwrap() []error { return p.causes }
