package failover

import (
	"slices"

	"github.com/standfast-db/standfast/internal/hoststate"
	"github.com/standfast-db/standfast/internal/wiring"
)

// needsWriter reports whether only the writer suits mode.
func needsWriter(mode Mode, snapshot *hoststate.Snapshot) bool {
	return mode == StrictWriter || mode == "" && !snapshot.SingleHost
}

// suitable returns the hosts to which the calls of mode may go.
func suitable(mode Mode, snapshot *hoststate.Snapshot) []*hoststate.Host {
	var readers, silentReaders, writer, silentWriter []*hoststate.Host
	for i := range snapshot.Hosts {
		h := &snapshot.Hosts[i]
		switch lagging := h.Err != nil && mode != ""; {
		case lagging:
		case h.State == hoststate.Reader && h.Silent:
			silentReaders = append(silentReaders, h)
		case h.State == hoststate.Reader:
			readers = append(readers, h)
		case h.State == hoststate.Writer && h.Silent:
			silentWriter = append(silentWriter, h)
		case h.State == hoststate.Writer:
			writer = append(writer, h)
		}
	}
	// A silent host is the last choice, but it is not an outage yet.
	choices := [][]*hoststate.Host{readers, writer, silentReaders, silentWriter}
	switch {
	case needsWriter(mode, snapshot):
		choices = [][]*hoststate.Host{writer, silentWriter}
	case mode == StrictReader && len(snapshot.Hosts) > 1:
		choices = [][]*hoststate.Host{readers, silentReaders}
	}
	for _, hosts := range choices {
		if len(hosts) > 0 {
			return hosts
		}
	}
	return nil
}

// whyUnavailable says what stands in the way of a mode that has no host.
func whyUnavailable(snapshot *hoststate.Snapshot) wiring.Availability {
	oneDown := snapshot.First(hoststate.Down) != nil
	oneUsable := slices.ContainsFunc(snapshot.Hosts, func(h hoststate.Host) bool { return h.State.Usable() })
	// Where one host is down and another answers, a refusal is more likely a
	// server that is restarting than a wrong password.
	failingOver := oneDown && oneUsable
	// A spare of a multi-writer cluster is about to take the writer's place.
	electing := slices.ContainsFunc(snapshot.Hosts, func(h hoststate.Host) bool {
		return h.State == hoststate.Reader && h.Report.Writer && h.Err == nil
	})
	switch {
	case snapshot.First(hoststate.Unknown) != nil, electing:
		return wiring.Undecided
	case snapshot.First(hoststate.Refusing) != nil && !failingOver:
		return wiring.Refused
	case oneDown:
		return wiring.Outage
	}
	return wiring.WrongRole
}
