package pool

import (
	"cmp"
	"context"
	"sync/atomic"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/hostpool"
	"github.com/standfast-db/standfast/internal/ownwrites"
	"github.com/standfast-db/standfast/internal/session"
	"github.com/standfast-db/standfast/internal/session/callerr"
	"github.com/standfast-db/standfast/internal/session/replay"
	"github.com/standfast-db/standfast/internal/view/pgxpoolview"
	"github.com/standfast-db/standfast/internal/view/sqlview"
	"github.com/standfast-db/standfast/internal/wiring"
)

// handle is a functional alias. It lasts as long as the registry, while its
// binding changes with each reload. It is the source of both views' connections.
type handle struct {
	registry      *Registry
	engine        dsn.Engine
	binding       atomic.Pointer[binding]
	db            atomic.Pointer[DB]
	cap           aliasCap
	statements    sqlview.Statements
	pgxpool       pgxpoolview.Holder
	precedence    replay.Precedence
	waitObservers *waitObservers  // the registry's
	closing       context.Context // likewise

	acquired, waits, waitTime, timeouts, rejected, lost, abandoned atomic.Int64
	awaitingHost                                                   atomic.Int64
	reads                                                          ownwrites.Counts
	recoveries                                                     [session.Unsettled + 1]atomic.Int64
	refusals                                                       [replay.Reasons]atomic.Int64
}

// binding is what an alias means under one configuration. It is never modified.
// To a host pool it is the borrower.
type binding struct {
	handle *handle
	name   string
	cfg    alias.Alias
	policy session.Policy
	group  *modeGroup
	gate   wiring.Gate // nil without fail_fast
	// ownWrites finds a host for a read that must see a write. It is nil with strict-writer.
	ownWrites *ownwrites.Alias
	// origin is set in the copy with which a reader alias borrows from the writer. It is the usual binding.
	origin *binding
	err    error // set once the alias is removed or the registry closed
}

func (h *handle) Tripped() bool { return h.binding.Load().gate.Err() != nil }

func usesReaders(mode failover.Mode) bool {
	return mode == failover.StrictReader || mode == failover.ReaderOrWriter
}

// rebind puts b in force, and sends those who wait back to the start.
func (h *handle) rebind(b *binding) {
	if old := h.binding.Swap(b); old != nil {
		old.group.router.Wake()
		old.cluster().eachHost((*host).Reroute)
		h.cap.reroute()
		h.rebindPgxpool(old, b)
	}
}

// end makes every later call fail with err.
func (h *handle) end(err error) {
	b := *h.binding.Load()
	b.err = callerr.NoEffect(err)
	h.rebind(&b)
	h.cap.overload.End()
}

// admit returns the error that ends a call before it starts, or nil. It counts a rejection.
func (b *binding) admit() error {
	if b.err != nil {
		return b.err
	}
	err := b.gate.Err()
	if err != nil {
		b.handle.rejected.Add(1)
		// Or only the rare tries in the background could clear the gate.
		b.cluster().allowLoginsInPassing(b.route(), b.cluster().cfg.Failover.ReconnectInterval)
	} else if usesReaders(b.cfg.Mode) {
		b.cluster().allowLoginsInPassing(b.route(), readerLoginPause)
	}
	return err
}

func (b *binding) cluster() *cluster { return b.group.cluster }
func (b *binding) route() *route     { return b.group.router.Route() }
func (b *binding) current() bool     { return b.handle.binding.Load() == cmp.Or(b.origin, b) }
func (b *binding) capped() bool      { return b.cfg.MaxConns > 0 }

// hasHost reports whether a caller under this binding has a host to go to.
func (b *binding) hasHost() bool { return b.current() && b.route().Ready() }

func (b *binding) Name() string { return b.name }

func (b *binding) CanUse(p *hostpool.Pool) bool { return b.current() && b.route().Has(p) }
