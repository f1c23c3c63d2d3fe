package engine

import (
	"context"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
)

// Answer is the result of a probe.
type Answer struct {
	Report
	// Reconnected is true if the probe needed a new connection.
	Reconnected bool
	// FellSilent, if not nil, is a server that the name has left, and that answers no more.
	FellSilent *Report
	// Addresses counts those behind the host's name. BothRoles is true if this probe
	// has found both a writer and a reader among them.
	Addresses int
	BothRoles bool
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
