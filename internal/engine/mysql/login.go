package mysql

import (
	"context"
	"errors"
	"net/url"
	"reflect"
	"strings"

	gomysql "github.com/go-sql-driver/mysql"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/wire"
)

var errBeforeConnect = errors.New("a token is not sent with the driver's BeforeConnect, which could turn TLS off; make its changes in WithMySQLConfig itself")

// Connect implements engine.Driver.
func (d *Driver) Connect(ctx context.Context, addr dsn.Addr, transport *wire.Transport) (engine.Conn, error) {
	return d.settings.Login(ctx, addr, deniesLogin, func(credentials engine.Credentials) (engine.Conn, error) {
		conn, err := d.connect(ctx, addr, transport, credentials)
		return conn, blameRouter(err, transport)
	})
}

// loginError returns the error for one of the driver's connect.
func (d *Driver) loginError(err error, cfg *gomysql.Config) error {
	server, ok := errors.AsType[*gomysql.MySQLError](err)
	if !ok {
		return err
	}
	blamed, plain := d.blameOption(err, cfg), *server
	plain.Message = strings.Replace(blamed.Error(), server.Error(), server.Message, 1) // it may name an option, or hide a secret
	return &engine.LoginError{Err: blamed, Plain: &plain}
}

// deniesLogin reports whether other credentials might get past err.
func deniesLogin(err error) bool {
	server, ok := errors.AsType[*gomysql.MySQLError](err)
	if !ok {
		return false
	}
	switch server.Number {
	case 1045, 1698: // access denied
		return true
	case 1862, 3118, 4151: // an expired password, and a locked account on MySQL and on MariaDB
		return true
	}
	return false
}

// protectToken fails unless cfg verifies the server. If it does, the driver may send the
// password as it is.
func protectToken(cfg *gomysql.Config) error {
	if hook := reflect.ValueOf(cfg).Elem().FieldByName("beforeConnect"); hook.IsValid() && !hook.IsZero() {
		return errBeforeConnect
	}
	config := cfg.TLS
	if config == nil {
		// The driver will look the config up by its name. Only its parser shows the result.
		named, err := gomysql.ParseDSN("/?tls=" + url.QueryEscape(cfg.TLSConfig))
		if err != nil {
			return err
		}
		config = named.TLS
	}
	if !engine.VerifiesHost(config) || cfg.AllowFallbackToPlaintext {
		return engine.ErrTokenNeedsTLS
	}
	cfg.AllowCleartextPasswords = true
	return nil
}
