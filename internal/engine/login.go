package engine

import (
	"context"
	"crypto/tls"
	"fmt"
	"slices"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/task/awake"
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

// Account is who a connection has logged in as. It is never modified.
type Account struct {
	// User is that of the connection's Session.
	User string
	// credentials is a pointer so that printing an account shows no password.
	credentials *Credentials
}

// SameLogin reports whether both accounts have logged in with the same credentials.
func (a Account) SameLogin(other Account) bool {
	return a.User == other.User && *a.credentials == *other.credentials
}

// Login calls connect with fresh credentials. While the server refuses them, as told by
// denied, it tries others that it has not tried yet.
func (s Settings) Login(ctx context.Context, addr dsn.Addr, denied func(error) bool, connect func(Credentials) (Conn, error)) (Conn, error) {
	state, ok := ctx.Value(loginKey{}).(*loginState)
	if !ok {
		state = &loginState{}
	}
	try := func(credentials Credentials) (Conn, error) {
		var login Credentials
		if s.Source != nil {
			login.User, login.Password = s.Source.User, s.Source.Password
		}
		credentials.Apply(&login.User, &login.Password)
		// Some hosts deny every login while they reboot, which their driver knows.
		final := func(err error) bool { return denied(err) && state.driver.Classify(err) != Lost }
		return state.denials.try(login, state.forCaller, final, func() (Conn, error) { return connect(credentials) })
	}
	if state.fixed || s.Credentials == nil {
		return try(state.credentials)
	}
	next := s.Credentials(addr)
	credentials, err := state.ask(ctx, next)
	if err != nil {
		return nil, &Refusal{Err: err}
	}
	var tried []Credentials
	for {
		state.credentials = credentials
		conn, loginErr := try(credentials)
		tried = append(tried, credentials)
		if loginErr == nil || !denied(loginErr) || len(tried) == maxLogins {
			return conn, loginErr
		}
		if credentials, err = state.ask(ctx, next); err != nil {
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

// loginState is what Link.open and Settings.Login share, by way of the driver's context.
type loginState struct {
	// timer, if not nil, keeps the timeout of the connect.
	timer     *awake.Timer
	timeout   time.Duration
	denials   *denials
	forCaller bool
	driver    Driver
	// credentials are those of the latest try. If they are fixed, no others are fetched.
	credentials Credentials
	fixed       bool
}

type loginKey struct{}

// ask gives next a time of its own, so that a slow secret store is not taken for a silent host.
func (s *loginState) ask(ctx context.Context, next NextCredentials) (Credentials, error) {
	if s.timer != nil {
		s.timer.Reset(max(s.timeout, minCredentialsTime))
		defer s.timer.Reset(s.timeout)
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
