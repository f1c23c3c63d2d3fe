package main

import (
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
)

// Standfast's targets.
const (
	minShare       = 0.95
	maxFloodLogins = 2 * maxConns
	maxLateness    = 50 * time.Millisecond
)

// misses names the targets that the trial missed.
func (r floodResult) misses() (missed []string) {
	if r.share < minShare {
		missed = append(missed, "answered")
	}
	if r.logins > maxFloodLogins {
		missed = append(missed, "opened")
	}
	return missed
}

// misses names the targets that the trial missed. Only PostgreSQL has one for logins.
func (r lockResult) misses() (missed []string) {
	if r.peak > maxConns {
		missed = append(missed, "running")
	}
	if r.applied > 0 {
		missed = append(missed, "applied")
	}
	if r.engine.kind == dsn.Postgres && r.loginsUnderLoad > maxConns {
		missed = append(missed, "opened")
	}
	if slices.Max(r.lateness) > maxLateness {
		missed = append(missed, "late")
	}
	return missed
}
