package engine

import (
	"context"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
)

// Prober asks one address about its server, over a connection that it keeps. One goroutine
// uses it at a time.
type Prober interface {
	// Probe connects if need be, and gives up by itself on a silent host. The error
	// is a *Refusal or a *StillServing if the host is alive.
	Probe(context.Context, ProbeRequest) (Answer, error)
	// Close hangs up. The next Probe connects again.
	Close()
}

// ProbeRequest says how to ask.
type ProbeRequest struct {
	// Redial asks for a new connection. The open one is kept until that has answered.
	Redial bool
	// Renew says that the open connection is too old. It is kept only if no other can log in.
	Renew bool
	// MayWake says that the database may be asleep, unless the pool has a connection to it.
	MayWake bool
	// Shuns, if not nil, names the servers for which an open connection that works is not given up.
	Shuns func(Report) bool
}

// Answer is the result of a probe.
type Answer struct {
	Report
	// Reconnected is true if the probe needed a new connection.
	Reconnected bool
	// LeftSilent is true if that has led to another server, and the earlier one answers no more.
	LeftSilent bool
	// Took is the time of the role query. It is zero after a redial.
	Took time.Duration
	// Progress is nil unless it was asked for.
	Progress *Progress

	// Discovered is true for a member of an Aurora or Multi-AZ cluster. Members
	// is then its list of that cluster, and Self its own address, if listed.
	Discovered bool
	Members    []dsn.Addr
	Self       dsn.Addr
}

// ExtraQuery adds to the answer of a probe.
type ExtraQuery func(context.Context, Conn, *Answer) error

// AskProgress is the ExtraQuery for a pool that has a max_lag.
func AskProgress(ctx context.Context, conn Conn, answer *Answer) error {
	if answer.Progress != nil {
		return nil
	}
	progress, err := conn.Progress(ctx, answer.Writer)
	answer.Progress = &progress
	return err
}
