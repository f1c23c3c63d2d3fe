package stall

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
)

// Cause is why calls stall. A later one is graver than an earlier one.
type Cause int

// The causes.
const (
	// Unknown is for a server that could not be asked, or is not running the calls.
	Unknown Cause = iota + 1
	Slow
	Lock
	Standby
)

// Finding is a stall, explained.
type Finding struct {
	Cause Cause
	Since time.Time
	// Text is a sentence for the person on call.
	Text string
}

// Hint is for the end of a caller's error, and names no other session. It is empty for a nil Finding.
func (f *Finding) Hint() string {
	if f == nil {
		return ""
	}
	return [...]string{Slow: "; calls there are slow", Lock: "; calls there wait for a lock", Standby: "; commits there wait for a synchronous standby"}[f.Cause]
}

// Checker is the inside of an alias, for the command check. The Driver of each alias's *sql.DB implements it.
type Checker interface {
	// CheckCommits returns why a commit would hang, or nil if it would not, or the server cannot say.
	CheckCommits(context.Context) error
}

// OfCommits says why commits wait for a standby, or returns "" if they do not.
func OfCommits(waits engine.Waits) string {
	switch {
	case waits.NoStandby:
		return "commits wait for a synchronous standby, and too few are connected"
	case slices.ContainsFunc(waits.Sessions, func(w engine.Wait) bool { return w.Kind == engine.ForStandby }):
		return "commits wait for a synchronous standby, which does not confirm them"
	}
	return ""
}

// explain words the wait of some calls.
func explain(w engine.Wait, waits engine.Waits, calls, holds []hostpool.Hold) *Finding {
	switch w.Kind {
	case engine.ForStandby:
		return &Finding{Cause: Standby, Text: OfCommits(waits)}
	case engine.ForLock, engine.ForSessionLock:
		return &Finding{Cause: Lock, Text: fmt.Sprintf("calls of %s wait for %s%s", aliases(calls), w.What, heldBy(waits.Blocker, holds))}
	case engine.ForWork:
	}
	text := fmt.Sprintf("calls of %s are slow, and wait for no lock or standby", aliases(calls))
	if w.What != "" {
		text += fmt.Sprintf("; the server says %q", w.What)
	}
	return &Finding{Cause: Slow, Text: text}
}

func unexplained(calls []hostpool.Hold, why string) *Finding {
	return &Finding{Cause: Unknown, Text: fmt.Sprintf("calls of %s get no answer, and %s", aliases(calls), why)}
}

// heldBy names the holder of a lock. Where the server does not, the pool's own oldest open transaction is the best lead.
func heldBy(b *engine.Blocker, holds []hostpool.Hold) string {
	if b == nil {
		text := "; the server does not say who holds it"
		if i := slices.IndexFunc(holds, func(h hostpool.Hold) bool { return h.Activity == engine.IdleInTx && !h.Detached }); i >= 0 {
			text += fmt.Sprintf(", but this service's alias %s is idle in a transaction%s", holds[i].Holder.Name(), asProcess(holds[i].Session))
		}
		return text
	}
	if b.Session == 0 {
		return ", held by a prepared transaction"
	}
	facts := []string{fmt.Sprintf("user %q", b.User)}
	if i := slices.IndexFunc(holds, func(h hostpool.Hold) bool { return h.Session == b.Session }); i >= 0 {
		facts = []string{"this service's alias " + holds[i].Holder.Name()}
	} else if b.Application != "" {
		facts = append(facts, fmt.Sprintf("application %q", b.Application))
	}
	if b.State != "" {
		facts = append(facts, b.State)
	}
	if age := b.TxAge.Round(time.Second); age > 0 {
		facts = append(facts, fmt.Sprintf("its transaction %v old", age))
	}
	return fmt.Sprintf(", held by process %d (%s)", b.Session, strings.Join(facts, ", "))
}

func asProcess(session uint32) string {
	if session == 0 {
		return ""
	}
	return fmt.Sprintf(", as process %d", session)
}

func aliases(calls []hostpool.Hold) string {
	var names []string
	for _, h := range calls {
		names = append(names, h.Holder.Name())
	}
	slices.Sort(names)
	return strings.Join(slices.Compact(names), ", ")
}
