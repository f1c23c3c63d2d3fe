package engine

import (
	"context"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/topology"
)

// Informant answers the questions that only the topology monitor asks.
type Informant interface {
	// Progress says how far replication has come. It fails only if the
	// connection does.
	Progress(ctx context.Context, writer bool) (Progress, error)
	// Detect returns Static, Aurora or MultiAZ. It leaves no error in the log of
	// an ordinary server.
	Detect(ctx context.Context) (topology.Dialect, error)
	// Census lists the members of an Aurora or Multi-AZ cluster.
	Census(ctx context.Context, dialect topology.Dialect) (Census, error)
}

// Progress is a server's own account of its replication.
type Progress struct {
	// Position is how much of the log a writer has written, or a reader has
	// applied. It is zero where positions cannot be compared.
	Position uint64
	// Lag is how far behind a reader believes it is.
	Lag time.Duration
	// Age is the time since the last transaction that a reader applied was
	// committed. It is the lag only if the reader is known to be behind.
	Age time.Duration
	// Detached is true while a reader has lost touch with its source.
	Detached bool
	// Disowned is true for an Aurora instance that accepts writes, although its
	// own list does not name it as the writer. It is fit for neither role.
	Disowned bool
	// Err says why the lag cannot be known.
	Err error
}

// Census is a server's list of its cluster.
type Census struct {
	// Self is the id of the server that was asked.
	Self    string
	Members []Member
}

// Member is one instance in a Census.
type Member struct {
	ID string
	// Endpoint is set on Multi-AZ.
	Endpoint dsn.Addr
	// Leads and Lag are set on Aurora.
	Leads bool
	Lag   time.Duration
}
