package awsauth

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/feature/rds/auth"

	"github.com/standfast-db/standfast/pool"
)

const (
	// tokenReuse is how long a token is used. RDS takes it for 15 minutes, by its own clock.
	tokenReuse = 10 * time.Minute
	// keyMargin is how long before the end of its signing key a token is given up.
	keyMargin = time.Minute
	// refusalPause is how long a refusal that a renewal has not mended causes no other.
	refusalPause = 5 * time.Second
)

// IAMOptions are for hosts whose names do not say what to sign for.
type IAMOptions struct {
	// Region is used in place of the one in the host's name. A global endpoint needs it.
	Region string
	// Endpoints maps a host that the pool connects to, such as a CNAME, to the RDS
	// endpoint behind it. Both are written as host:port.
	Endpoints map[string]string
}

// WithIAM signs the named pool in with IAM tokens, as the user in its URL. It uses only
// the credentials of cfg. Each host gets a token of its own, for the region in its name.
//
// A token is sent only over TLS that verifies the server, so the URL needs
// sslmode=verify-full and, in sslrootcert, the certificates of RDS.
func WithIAM(poolName string, cfg aws.Config, adjust ...func(*IAMOptions)) pool.Option {
	return pool.WithPoolCredentials(poolName, newTokens(cfg.Credentials, adjust...).credentials)
}

// tokens makes and caches the tokens of one pool.
type tokens struct {
	keys    aws.CredentialsProvider
	options IAMOptions

	mu    sync.Mutex // never held while signing
	cache map[account]token
}

// account is a database user on one host.
type account struct{ user, host string }

type token struct {
	credentials pool.Credentials
	expires     time.Time
	// keepUntil is set if the token replaces a refused one. Until then it stays even if it is
	// refused too, so that a missing permission does not cost each connect several logins.
	keepUntil time.Time
}

func newTokens(keys aws.CredentialsProvider, adjust ...func(*IAMOptions)) *tokens {
	t := &tokens{keys: keys, cache: map[account]token{}}
	for _, change := range adjust {
		change(&t.options)
	}
	t.options.Endpoints = maps.Clone(t.options.Endpoints)
	return t
}

func (t *tokens) credentials(ctx context.Context, login pool.Login) (pool.Credentials, error) {
	who, now := account{login.User, login.Host}, time.Now()
	t.mu.Lock()
	cached, found := t.cache[who]
	t.mu.Unlock()
	refused := found && cached.credentials == login.Refused
	if mustReplace := refused && !now.Before(cached.keepUntil); now.Before(cached.expires) && !mustReplace {
		return cached.credentials, nil
	}

	fresh, err := t.sign(ctx, who)
	if err != nil {
		return pool.Credentials{}, fmt.Errorf("no IAM token for %s: %w", who.host, err)
	}
	if refused {
		fresh.keepUntil = now.Add(refusalPause)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	maps.DeleteFunc(t.cache, func(_ account, old token) bool { return now.After(old.expires) })
	t.cache[who] = fresh
	return fresh.credentials, nil
}

func (t *tokens) sign(ctx context.Context, who account) (token, error) {
	endpoint, region, err := t.options.target(who.host)
	switch {
	case err != nil:
		return token{}, err
	case who.user == "":
		return token{}, errors.New("the pool's URL names no user")
	case t.keys == nil:
		return token{}, errors.New("the aws.Config has no Credentials; get one from config.LoadDefaultConfig")
	}
	key, err := t.keys.Retrieve(ctx)
	if err != nil {
		return token{}, err
	}
	// Round drops the monotonic clock, which stands still while the machine sleeps.
	expires := time.Now().Round(0).Add(tokenReuse)
	if keyEnds := key.Expires.Add(-keyMargin); key.CanExpire && keyEnds.Before(expires) {
		expires = keyEnds
	}
	sameKey := aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) { return key, nil })
	text, err := auth.BuildAuthToken(ctx, endpoint, region, who.user, sameKey)
	return token{credentials: pool.Credentials{Password: text, Token: true}, expires: expires}, err
}
