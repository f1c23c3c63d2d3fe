// Package event carries news from the monitors to package pool, which names
// the pool and passes it on to the user.
package event

// Kind says what happened. The values are those of pool.EventKind.
type Kind string

// The kinds.
const (
	Tripped       Kind = "tripped"
	Cleared       Kind = "cleared"
	WriterChanged Kind = "writer-changed"
	HostDown      Kind = "host-down"
	HostUp        Kind = "host-up"
	TwoWriters    Kind = "two-writers"
	WriterRevived Kind = "writer-revived"
	EFMAbort      Kind = "efm-abort"
	HeldTooLong   Kind = "held-too-long"
	Reloaded      Kind = "reloaded"
	Warning       Kind = "warning"
)

// Event is one piece of news.
type Event struct {
	Kind    Kind
	Alias   string
	Host    string
	Message string
	Err     error
}

// Sink takes events. It never blocks and never calls back.
type Sink func(Event)
