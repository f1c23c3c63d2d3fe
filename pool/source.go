package pool

import (
	"cmp"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/session"
	"github.com/standfast-db/standfast/internal/session/replay"
)

// These methods, with Acquire, make a handle the session.Source of both views.

func (h *handle) Engine() dsn.Engine { return h.engine }

func (h *handle) Policy() session.Policy { return h.binding.Load().policy }

func (h *handle) Count(r session.Recovery) { h.recoveries[r].Add(1) }

func (h *handle) CountRefusal(r replay.Reason) { h.refusals[r].Add(1) }

func (h *handle) Precedence() *replay.Precedence { return &h.precedence }

func policyOf(cfg alias.Alias, pool *alias.Pool) session.Policy {
	once := cfg.ExactlyOnce || cfg.TransactionReplay
	usual := once || usesReaders(cfg.Mode)
	return session.Policy{ExactlyOnce: once, Replay: cfg.TransactionReplay, RetryReads: *cmp.Or(cfg.RetryReads, &usual), StallAfter: pool.Topology.StallAfter}
}
