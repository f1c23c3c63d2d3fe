package pool

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/standfast-db/standfast/internal/dsn"
)

const maxPasswordFile = 64 << 10

// Login describes a connect that is about to be made.
type Login struct {
	// Pool names the pool alias, and Host the server, as host:port.
	Pool, Host string
	// User is the one in the pool's URL.
	User string
}

// Credentials are what a connect logs in with. An empty field keeps what the
// configuration says.
type Credentials struct {
	User     string
	Password string `json:"-"`
}

// Format prints c without its password.
func (c Credentials) Format(f fmt.State, _ rune) {
	_, _ = fmt.Fprintf(f, "{%s %s}", c.User, dsn.Hidden)
}

// WithCredentials asks fetch before each connect, the monitors' too, so that a
// rotated secret or an expiring token needs no restart. A dead host is dialled
// several times a second, so fetch should cache what is costly. Its error is
// reported like a wrong password, and must not hold the secret.
func WithCredentials(fetch func(context.Context, Login) (Credentials, error)) Option {
	return func(o *options) { o.credentials = fetch }
}

// login returns fresh credentials: the callback's, or else the file's.
func (s *poolSpec) login(ctx context.Context, addr dsn.Addr) (user, password string, err error) {
	var c Credentials
	if fetch := s.options.credentials; fetch != nil {
		if c, err = fetch(ctx, Login{Pool: s.name, Host: addr.String(), User: s.source.User}); err != nil {
			return "", "", fmt.Errorf("fetching the credentials: %w", err)
		}
	}
	if c.Password == "" && s.cfg.PasswordFile != "" {
		if c.Password, err = readPassword(s.cfg.PasswordFile); err != nil {
			return "", "", fmt.Errorf("password_file: %w", err)
		}
	}
	return c.User, c.Password, nil
}

// readPassword keeps spaces, which may belong to the password, but not the line
// end or byte-order mark that an editor adds.
func readPassword(path string) (string, error) {
	// Opening a pipe would block until someone writes to it.
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return "", fmt.Errorf("%s is not a regular file", path)
	}
	file, err := os.Open(path)
	if err != nil {
		// The path is not shown: a password may have been put there by mistake.
		return "", fmt.Errorf("the file cannot be opened: %w", errors.Unwrap(err))
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxPasswordFile+1))
	password := strings.TrimRight(strings.TrimPrefix(string(data), "\uFEFF"), "\r\n")
	switch {
	case err != nil:
		return "", err
	case len(data) > maxPasswordFile:
		return "", fmt.Errorf("%s is larger than %d KiB", path, maxPasswordFile>>10)
	case password == "":
		return "", fmt.Errorf("%s is empty", path)
	case strings.ContainsAny(password, "\x00\r\n"):
		return "", fmt.Errorf("%s has several lines or a NUL byte; save only the password in it, as UTF-8", path)
	}
	return password, nil
}
