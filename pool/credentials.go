package pool

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
)

// Login describes a connect that is about to be made.
type Login struct {
	// Pool names the pool alias, and Host the server, as host:port.
	Pool, Host string
	// User is the one in the pool's URL, or the monitors' own.
	User string
	// Refused is the answer that the server has just refused for this connect, and
	// zero when the connect first asks. A cache should drop its entry only if that
	// equals Refused: another connect may have renewed it already.
	Refused Credentials
}

// Credentials are what a connect logs in with. An empty field keeps what the
// configuration says.
type Credentials struct {
	User     string
	Password string `json:"-"`
	// Token marks a Password that the server must read as it is, such as a cloud's
	// access token. The connect then fails unless TLS verifies the server's
	// certificate and name. On MySQL it allows the cleartext plugin.
	Token bool `json:",omitempty"`
}

// Format prints c without its password.
func (c Credentials) Format(f fmt.State, _ rune) {
	_, _ = fmt.Fprintf(f, "{%s %s}", c.User, dsn.Hidden)
}

// WithCredentials asks fetch before each connect, the monitors' too, so that a
// rotated secret or an expiring token needs no restart. A dead host is dialled
// several times a second, so fetch should cache what is costly. Its error is
// reported like a wrong password, and must not hold the secret.
//
// If the server refuses an answer, fetch is asked again at once, with
// [Login.Refused] set. A connect tries at most three answers, and none twice.
func WithCredentials(fetch func(context.Context, Login) (Credentials, error)) Option {
	return func(o *options) { o.credentials = fetch }
}

// WithPoolCredentials is [WithCredentials] for one pool, where it wins over that.
// [Open] fails if there is no such pool.
//
// If the pool's monitors have a user of their own and no password, fetch is asked
// for that user too. An answer that names another user is ignored there.
func WithPoolCredentials(pool string, fetch func(context.Context, Login) (Credentials, error)) Option {
	return func(o *options) {
		if o.poolCredentials == nil {
			o.poolCredentials = map[string]credentialsFunc{}
		}
		o.poolCredentials[pool] = fetch
	}
}

type credentialsFunc func(context.Context, Login) (Credentials, error)

// checkPoolNames finds credentials for a pool that does not exist.
func (o *options) checkPoolNames(cfg alias.Config) error {
	for _, name := range slices.Sorted(maps.Keys(o.poolCredentials)) {
		if _, ok := cfg.Pools[name]; !ok {
			return fmt.Errorf("standfast: an option gives credentials to the pool %q, but the pools are [%s]",
				name, strings.Join(slices.Sorted(maps.Keys(cfg.Pools)), ", "))
		}
	}
	return nil
}

// answers asks fetch for one connect, and tells it of each answer that was refused.
// fetch may be nil.
func (fetch credentialsFunc) answers(login Login) engine.NextCredentials {
	return func(ctx context.Context) (engine.Credentials, error) {
		if fetch == nil {
			return engine.Credentials{}, nil
		}
		c, err := fetch(ctx, login)
		if err != nil {
			return engine.Credentials{}, fmt.Errorf("fetching the credentials: %w", err)
		}
		login.Refused = c // if there is a next call
		return engine.Credentials(c), nil
	}
}

// logins gives a connect its credentials: the callback's, or else the file's.
func (s *poolSpec) logins(addr dsn.Addr) engine.NextCredentials {
	fetch := s.options.poolCredentials[s.name]
	if fetch == nil {
		fetch = s.options.credentials
	}
	next := fetch.answers(Login{Pool: s.name, Host: addr.String(), User: s.source.User})
	return func(ctx context.Context) (engine.Credentials, error) {
		c, err := next(ctx)
		if err == nil && c.Password == "" && s.cfg.PasswordFile != "" {
			if c.Password, err = readPassword(s.cfg.PasswordFile); err != nil {
				err = fmt.Errorf("password_file: %w", err)
			}
		}
		return c, err
	}
}

// monitorLogins is logins for monitors that have a user of their own.
func (s *poolSpec) monitorLogins(fetch credentialsFunc, user string) func(dsn.Addr) engine.NextCredentials {
	return func(addr dsn.Addr) engine.NextCredentials {
		next := fetch.answers(Login{Pool: s.name, Host: addr.String(), User: user})
		return func(ctx context.Context) (engine.Credentials, error) {
			c, err := next(ctx)
			if c.User != "" && c.User != user {
				// fetch is not asked again, or it would take a refusal for one of its own answer.
				c, next = engine.Credentials{}, credentialsFunc(nil).answers(Login{})
			}
			return c, err
		}
	}
}
