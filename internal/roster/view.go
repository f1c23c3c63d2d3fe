// Package roster holds what the topology monitor knows about a pool's hosts,
// and the other types through which hostwatch, routing, gates and callwatch are
// wired together.
package roster

import (
	"errors"
	"strings"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/vitals"
)

// State is what a host is good for.
type State string

// The states.
const (
	// Unknown hosts have not answered yet, or have just claimed to be the
	// writer and wait for the other hosts to be heard.
	Unknown State = "unknown"
	// Down hosts cannot be reached.
	Down State = "down"
	// Refusing hosts are alive, but let no connection in.
	Refusing State = "refusing"
	// Writer is the one host that gets the writes.
	Writer State = "writer"
	// Reader hosts are read-only, or the spares of a multi-writer cluster.
	Reader State = "reader"
	// Barred hosts accept writes but must not get any.
	Barred State = "barred"
)

// Usable reports whether some mode sends calls to a host in this state.
func (s State) Usable() bool { return s == Writer || s == Reader }

// Host is one host in a View.
type Host struct {
	Addr  dsn.Addr
	State State
	// Err is the reason for Down, Refusing and Barred. A Reader has one while
	// max_lag keeps it out.
	Err error
	// Silent is true while a probe is overdue.
	Silent bool
	// Report is the host's last answer.
	Report engine.Report
	// Generation grows when the connections to the host must be replaced.
	Generation uint64
	// Cleared is the round of the last doubt that has been looked into.
	Cleared uint64
	// Found is true for a discovered host other than the one the URL leads to.
	Found  bool
	Vitals *vitals.Vitals
}

// Doubt is a request to look at a host that has just failed someone.
type Doubt struct {
	Addr  dsn.Addr
	Round uint64
}

// View is a pool's hosts at one moment. It is never modified.
type View struct {
	Hosts []Host
	// Plain is true for one host that belongs to no discovered cluster.
	Plain bool
	// Epoch grows whenever acknowledged commits may have been lost.
	Epoch uint64
	// Replaced is closed when there is a newer view.
	Replaced chan struct{}
}

// Host returns the host at addr, or nil.
func (v *View) Host(addr dsn.Addr) *Host {
	for i := range v.Hosts {
		if v.Hosts[i].Addr == addr {
			return &v.Hosts[i]
		}
	}
	return nil
}

// In returns the first host in a state, or nil.
func (v *View) In(state State) *Host {
	for i := range v.Hosts {
		if v.Hosts[i].State == state {
			return &v.Hosts[i]
		}
	}
	return nil
}

// Resolves reports whether the view is newer than the doubt.
func (v *View) Resolves(d Doubt) bool {
	h := v.Host(d.Addr)
	return h == nil || h.Cleared >= d.Round
}

// Problem says why the host is of no use to a caller who wanted another role.
func (h *Host) Problem() error {
	switch {
	case h.Err != nil:
		return h.Err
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
		parts[i] = p.hosts[i].Addr.String() + ": " + p.hosts[i].Problem().Error()
	}
	return strings.Join(parts, "; ")
}

func (p *problems) Unwrap() []error { return p.causes }
