package pool

import (
	"fmt"
	"path"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session/sqltext"
	"github.com/standfast-db/standfast/internal/wiring/event"
)

// HolderState is what a caller does with its connection. Later releases may add states.
type HolderState string

// The states of a holder.
const (
	// HolderRunning waits for the answer to a call.
	HolderRunning HolderState = "running"
	// HolderRowsOpen has rows or a batch that it has not closed.
	HolderRowsOpen HolderState = "rows open"
	// HolderIdleInTransaction is between the calls of a transaction.
	HolderIdleInTransaction HolderState = "idle in transaction"
	// HolderPinned keeps the connection between calls, outside a transaction.
	HolderPinned HolderState = "pinned"
	// HolderAbandoned has left over a second ago, and the server has not let go of its call.
	HolderAbandoned HolderState = "abandoned"
)

// Holder is a connection that is in use, at one moment.
type Holder struct {
	Alias string `json:"alias"`
	Pool  string `json:"pool"`
	// Host and IP are as in [HostStats].
	Host string `json:"host"`
	IP   string `json:"ip,omitempty"`
	// Since is when the caller got the connection.
	Since time.Time   `json:"since"`
	State HolderState `json:"state"`
	// PID is the server's process id, or MySQL's connection id. It is zero where a pooler or proxy hides that.
	PID uint32 `json:"pid,omitempty"`
	// Caller names the functions and lines that took the connection. It needs [WithHoldWarning].
	Caller string `json:"caller,omitempty"`
	// Outdated is true if a reload or restart has replaced its pool, or its host has left the pool. It
	// then takes no place from other callers.
	Outdated bool `json:"outdated,omitempty"`

	// statement is a function, so that printing a Holder shows no literal.
	statement func() string
}

// Statement returns the first 200 bytes of the holder's latest statement, with a question mark for
// each literal and without comments. Arguments are never kept.
func (h Holder) Statement() string {
	if h.statement == nil {
		return ""
	}
	return h.statement()
}

// Holders returns who holds the connections now, the oldest first, without I/O. It leaves out
// those of a [DB.Pgxpool], which keeps its own.
func (r *Registry) Holders() []Holder {
	s := r.state.Load()
	var all []Holder
	for _, h := range r.hosts(s) {
		outdated := !s.serves(h)
		for _, hold := range h.Holds() {
			if hold.Detached {
				continue
			}
			all = append(all, Holder{
				Alias: hold.Holder.Name(), Pool: h.cluster.name, Host: h.Addr().String(), IP: h.Addr().IP, Outdated: outdated,
				Since: hold.Since, State: holderStates[hold.Activity], PID: hold.Session, Caller: userFrames(hold.Stack),
				statement: func() string { return sqltext.Redact(h.cluster.source.Engine, hold.Statement) },
			})
		}
	}
	slices.SortStableFunc(all, func(a, b Holder) int { return a.Since.Compare(b.Since) })
	return all
}

var holderStates = [...]HolderState{
	engine.Pinned: HolderPinned, engine.Running: HolderRunning, engine.InDriver: HolderRunning, engine.RowsOpen: HolderRowsOpen,
	engine.IdleInTx: HolderIdleInTransaction, engine.Stopping: HolderAbandoned,
}

func (h *host) warnOfLongHolds(limit time.Duration) {
	for _, hold := range h.LongHolds(time.Now(), limit) {
		h.emit(event.Event{
			Kind: event.HeldTooLong, Alias: hold.Holder.Name(),
			Message: fmt.Sprintf("a connection has been held for %v; it was taken at %s",
				time.Since(hold.Since).Round(time.Millisecond), userFrames(hold.Stack)),
		})
	}
}

// userFrames names the first few frames of stack that are the application's own.
func userFrames(stack []uintptr) string {
	module := path.Dir(reflect.TypeFor[host]().PkgPath())
	skip := []string{module + "/pool.", module + "/internal/", "database/sql.", "runtime."}
	var places []string
	frames := runtime.CallersFrames(stack)
	for more := len(stack) > 0; more && len(places) < 4; {
		var frame runtime.Frame
		frame, more = frames.Next()
		if !slices.ContainsFunc(skip, func(prefix string) bool { return strings.HasPrefix(frame.Function, prefix) }) {
			places = append(places, fmt.Sprintf("%s (%s:%d)", frame.Function, frame.File, frame.Line))
		}
	}
	return strings.Join(places, ", from ")
}
