package postgres

import (
	"errors"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/standfast-db/standfast/internal/engine"
)

// Classify implements engine.Driver.
func (*Driver) Classify(err error) engine.Class {
	server, ok := errors.AsType[*pgconn.PgError](err)
	if !ok {
		return engine.Client
	}
	switch server.Code {
	case "57P01", "57P02", "57P03":
		return engine.Lost
	case "25006":
		return engine.ReadOnly
	case "53300":
		return engine.Full
	case "40001", "40P01":
		return engine.Conflict
	case "0A000":
		// DDL has changed the result of a cached statement, which pgx now prepares anew.
		if server.Routine == "RevalidateCachedQuery" {
			return engine.Conflict
		}
	case "XX000":
		// DDL has dropped a type of a cached statement's parameters. This message is never translated.
		if strings.HasPrefix(server.Message, "cache lookup failed for type") {
			return engine.Conflict
		}
	case "25P03", "25P04":
		return engine.Expired
	case "08P01":
		return poolerClass(server.Message)
	}
	if strings.HasPrefix(server.Code, "08") {
		return engine.Lost
	}
	return engine.SQL
}

// poolerClass classifies PgBouncer's errors, which all have the code 08P01.
func poolerClass(message string) engine.Class {
	has := func(part string) bool { return strings.Contains(message, part) }
	switch {
	case has("no more connections allowed"), has("client connections exceeded"):
		return engine.Full
	case has("authentication failed"), has("no such database"), has("no such user"),
		has("unsupported startup parameter"), has("SSL required"), has("login rejected"):
		return engine.SQL
	}
	return engine.Lost
}

// LastWords implements engine.Driver.
func (*Driver) LastWords(err error) engine.Loss {
	server, ok := errors.AsType[*pgconn.PgError](err)
	if !ok {
		return engine.Kept
	}
	switch server.Code {
	case "57P01":
		if server.Routine != lastNotice { // which would be an immediate shutdown
			return engine.Killed
		}
	case "57P02":
		return engine.Crashed
	case "25P03", "25P04":
		return engine.TimedOut
	case "08P01":
		return poolerLoss(server.Message)
	}
	return engine.Cut
}

// lastNotice is the server's routine that warns a session just before it ends it without cleaning up.
const lastNotice = "quickdie"

// poolerLoss leaves out PgBouncer's limits on an idle connection or a login, which no call has passed.
func poolerLoss(message string) engine.Loss {
	switch strings.ReplaceAll(message, "_", " ") {
	case "query timeout", "query wait timeout", "idle transaction timeout", "transaction timeout":
		return engine.TimedOut
	case "server conn crashed?":
		return engine.Crashed
	}
	return engine.Cut
}
