package engine

import (
	"context"
	"crypto/tls"
	"fmt"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
)

const (
	// maxLogins bounds the logins of one connect. A rotation can need three: a cached
	// secret, the current one and the pending one.
	maxLogins = 3
	// minCredentialsTime is how long credentials may take, however short the connect's
	// timeout. That is chosen for the database, and they may come from another service.
	minCredentialsTime = 3 * time.Second
)

// Credentials are what one login uses. What is empty comes from the Source.
type Credentials struct {
	User, Password string
	// Token is true if the server must read Password as it is, so that it needs verified TLS.
	Token bool
}

// Apply puts the credentials into a driver's config.
func (c Credentials) Apply(user, password *string) {
	if c.User != "" {
		*user = c.User
	}
	if c.Password != "" {
		*password = c.Password
	}
}

// NextCredentials gives the credentials for one connect. Each call after the first means
// that the server has refused the last answer.
type NextCredentials func(context.Context) (Credentials, error)

// Login calls connect with fresh credentials. While the server refuses them, as told by
// denied, it tries others that it has not tried yet.
func (s Settings) Login(ctx context.Context, addr dsn.Addr, denied func(error) bool, connect func(Credentials) (Conn, error)) (Conn, error) {
	if s.Credentials == nil {
		return connect(Credentials{})
	}
	next := s.Credentials(addr)
	credentials, err := next.ask(ctx)
	if err != nil {
		return nil, &Refusal{Err: err}
	}
	var tried []Credentials
	for {
		conn, loginErr := connect(credentials)
		tried = append(tried, credentials)
		if loginErr == nil || !denied(loginErr) || len(tried) == maxLogins {
			return conn, loginErr
		}
		if credentials, err = next.ask(ctx); err != nil {
			// Only the server's error is wrapped, as it alone says what state the host is in.
			loginErr = fmt.Errorf("%w; %s", loginErr, err.Error())
		}
		switch {
		case ctx.Err() != nil: // or the host would pass for silent
			return nil, &Refusal{Err: loginErr}
		case err != nil, slices.Contains(tried, credentials):
			return nil, loginErr
		}
	}
}

// loginClock is the timeout of a connect. Link.open puts it in the driver's context.
type loginClock struct {
	limit   *limit
	timeout time.Duration
}

type loginClockKey struct{}

// ask gives next a time of its own, so that a slow secret store is not taken for a silent host.
func (next NextCredentials) ask(ctx context.Context) (Credentials, error) {
	if clock, ok := ctx.Value(loginClockKey{}).(loginClock); ok {
		clock.limit.timer.Reset(max(clock.timeout, minCredentialsTime))
		defer clock.limit.timer.Reset(clock.timeout)
	}
	credentials, err := next(ctx)
	if err == nil && ctx.Err() != nil {
		err = errLateCredentials
	}
	return credentials, err
}

// VerifiesHost reports whether config checks both the server's certificate and the name in
// it. The name matters because one authority signs for all the customers of a cloud.
func VerifiesHost(config *tls.Config) bool { return config != nil && !config.InsecureSkipVerify }
