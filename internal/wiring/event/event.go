// Package event defines the kinds of event and how severe each is. Package pool
// publishes the kinds under its own names, and documents them.
package event

import "log/slog"

// Kind says what happened.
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
	Overloaded    Kind = "overloaded"
	OverloadEnded Kind = "overload-ended"
	Stalled       Kind = "stalled"
	StallEnded    Kind = "stall-ended"
	HeldTooLong   Kind = "held-too-long"
	Reloaded      Kind = "reloaded"
	Warning       Kind = "warning"
)

// Level is the kind's severity, in the log and on the status page.
func (k Kind) Level() slog.Level {
	switch k {
	case Tripped, TwoWriters, WriterRevived, EFMAbort:
		return slog.LevelError
	case Cleared, HostUp, OverloadEnded, StallEnded, Reloaded:
		return slog.LevelInfo
	}
	return slog.LevelWarn
}

// Event is a change of state. Package pool adds the time and the pool's name.
type Event struct {
	Kind     Kind
	Alias    string
	Host, IP string
	Message  string
	Err      error
}

// Sink takes events. It never blocks and never calls back.
type Sink func(Event)
