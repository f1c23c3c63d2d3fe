package hoststate

import (
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
)

// Fault is trouble with a host, seen by someone other than the topology monitor.
type Fault struct {
	Addr dsn.Addr
	Kind FaultKind
	// Err is the reason for Dead. With another kind it is the error of a connect, or nil.
	Err error
	// Server is the one to which a lost connection led, if that is known.
	Server engine.Server
}

// FaultKind says what the monitor does about a fault, besides probing every host.
type FaultKind int

// The kinds of fault.
const (
	// ConnLost means that a connection broke. An answer on the monitor's open
	// connection shows that the host is well.
	ConnLost FaultKind = iota
	// NeedsNewConn means that only a new connection can show the host's state,
	// as after a failed connect.
	NeedsNewConn
	// Dead means that EFM has given the host up. It is down until it answers again.
	Dead
	// Full means that the pool has no connection, and was refused one for lack of room. Only another
	// address of the same server is probed, as a second pooler may have some. If there is none, the monitor
	// of a Sole host gives up its own connection.
	Full
	// Unused means that the pool has no connection, and needs none. Nothing is probed.
	Unused
	// ShuttingDown means that the server of all the pool's connections has said so to a new one.
	// A pool with a mode takes it for Dead, and any other for ConnLost.
	ShuttingDown
)

// Recheck is the receipt for a reported fault. The zero Recheck is answered by
// every snapshot.
type Recheck struct {
	Addr dsn.Addr
	// Round is the round of probes that the report started.
	Round uint64
}

// Answers reports whether the probes that the recheck started are in the snapshot.
func (s *Snapshot) Answers(r Recheck) bool {
	h := s.Host(r.Addr)
	return h == nil || h.Rechecked >= r.Round
}
