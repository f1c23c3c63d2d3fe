package postgres

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/wire"
)

// Connect implements engine.Driver.
func (d *Driver) Connect(ctx context.Context, addr dsn.Addr, transport *wire.Transport) (engine.Conn, error) {
	return d.settings.Login(ctx, addr, deniesLogin, func(credentials engine.Credentials) (engine.Conn, error) {
		return d.connect(ctx, addr, transport, credentials)
	})
}

// deniesLogin reports whether other credentials might get past err.
func deniesLogin(err error) bool {
	server, ok := errors.AsType[*pgconn.PgError](err)
	if !ok {
		return false
	}
	if server.Code == "08P01" { // PgBouncer's code for everything
		return strings.Contains(server.Message, "authentication failed") || strings.Contains(server.Message, "no such user")
	}
	return server.Code == "28P01" || server.Code == "28000"
}

// protectToken fails unless every way in which pgx may connect verifies the server.
func protectToken(cfg *pgx.ConnConfig) error {
	unverified := func(fallback *pgconn.FallbackConfig) bool { return !engine.VerifiesHost(fallback.TLSConfig) }
	if !engine.VerifiesHost(cfg.TLSConfig) || slices.ContainsFunc(cfg.Fallbacks, unverified) {
		return engine.ErrTokenNeedsTLS
	}
	return nil
}
