package mysql

import (
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/servererr"
)

const (
	// UUID_SHORT is a counter whose bits 24 to 55 begin as the second of the server's
	// start. That is cheap to read, but grows by one with each 2^24 calls.
	stampColumn = `, (UUID_SHORT() >> 24) & 4294967295 AS stamp`
	// The server counts Uptime up to the start of the statement, which is also what
	// UNIX_TIMESTAMP returns. So within one statement their difference is exact.
	uptimeColumns = `, UNIX_TIMESTAMP() AS clock, (SELECT variable_value FROM %s.global_status WHERE variable_name = 'Uptime') AS uptime`
)

// noSuchFunction lists the errors for an unknown function. A server may take it for a
// stored one, and say that no database is selected or that the user may not run it.
var noSuchFunction = []uint16{1046, 1105, 1235, 1305, 1370}

// boot identifies the run of a server that a connection has last reached. Behind a
// proxy that can change while the connection lasts.
type boot struct {
	serverID string
	// stamp is stampColumn, and started the second of the start. Both are empty if
	// noUUIDShort is set.
	stamp, started string
	noUUIDShort    error
}

func (b boot) id() string { return b.serverID + "/" + b.started }

// queryRoleAndBoot also brings c.boot up to date. The status table is costly to
// read, so it does that only at the first probe, and when the stamp has changed.
func (c *Conn) queryRoleAndBoot(ctx context.Context) (role, error) {
	if c.boot.serverID != "" {
		columns := stampColumn
		if c.boot.noUUIDShort != nil {
			columns = ""
		}
		r, err := c.queryRole(ctx, columns)
		if err != nil || r.serverID() == c.boot.serverID && r.column("stamp") == c.boot.stamp {
			return r, err
		}
	}

	r, err := c.queryRole(ctx, stampColumn+fmt.Sprintf(uptimeColumns, c.server.statusSchema()))
	if c.driver.Classify(err) == engine.SQL {
		r, err = c.queryRole(ctx, stampColumn)
	}
	// Uptime alone is no substitute: other servers than MySQL and MariaDB may round
	// it differently from one query to the next, which would look like a restart.
	var noUUIDShort error
	if slices.Contains(noSuchFunction, servererr.MySQLNumber(err)) {
		noUUIDShort = fmt.Errorf("a restart cannot be seen without UUID_SHORT(): %w", err)
		r, err = c.queryRole(ctx, "")
	}
	if err == nil {
		c.boot = boot{serverID: r.serverID(), stamp: r.column("stamp"), started: r.started(), noUUIDShort: noUUIDShort}
	}
	return r, err
}

// started returns the second of the server's start, or the stamp if Uptime is missing.
func (r role) started() string {
	clock, clockErr := strconv.ParseUint(r.column("clock"), 10, 64)
	uptime, uptimeErr := strconv.ParseUint(r.column("uptime"), 10, 64)
	if clockErr != nil || uptimeErr != nil {
		return r.column("stamp")
	}
	// If the clock has been set back, Uptime has wrapped round, and so does this.
	return strconv.FormatUint(clock-uptime, 10)
}
