package engine

import (
	"slices"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/machine"
	"github.com/standfast-db/standfast/internal/wire"
)

// Settings are what every engine needs to connect.
type Settings struct {
	// Source is a pointer so that printing a driver shows no password.
	Source *dsn.Source
	// Dial is the user's. Where it is nil, Machine dials.
	Dial    wire.DialFunc
	Machine machine.Machine
	// Credentials, if not nil, is called once for each connect.
	Credentials func(addr dsn.Addr) NextCredentials
	// StatementCache is for an engine whose driver has no cache of its own.
	StatementCache int
	// SetPins is true if the hosts are proxies that stop sharing a session once it has run a SET.
	SetPins bool
	// Monitor is true for the connections of the monitors.
	Monitor bool
	// MonitorOptions names the options of Source that are the monitors' own.
	MonitorOptions []string
}

// MonitorOption returns the value of an option, if it is one of the monitors' own.
func (s Settings) MonitorOption(name string) string {
	if !slices.Contains(s.MonitorOptions, name) {
		return ""
	}
	return s.Source.Options.Get(name)
}
