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
		conn, err := d.connect(ctx, addr, transport, credentials)
		if shutsDown(err) {
			err = &engine.ShuttingDown{Err: err}
		}
		return conn, err
	})
}

// loginError returns the error for one of pgx's connect. pgx's type cannot be reworded, so it is
// not offered where an option is to blame: that must be named, and its value may be a secret.
func (d *Driver) loginError(err error, params map[string]string) error {
	cause := connectCause(err)
	blamed := d.blameOption(cause, params)
	if d.Classify(cause) == engine.Client || blamed.Error() != cause.Error() {
		return blamed
	}
	return &engine.LoginError{Err: cause, Plain: err}
}

// shutsDown reports whether err may be from a server in a smart shutdown. One that is starting has the
// same code, and no sessions to let go of. So a translated message may as well count.
func shutsDown(err error) bool {
	server, ok := errors.AsType[*pgconn.PgError](err)
	starts := func(words string) bool { return strings.Contains(server.Message, words) }
	return ok && server.Code == "57P03" && !slices.ContainsFunc([]string{"starting up", "in recovery", "accepting connections"}, starts)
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
