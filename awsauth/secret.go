package awsauth

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"

	"github.com/standfast-db/standfast/pool"
)

const (
	// secretReuse is how long a secret that works is used before it is read again.
	secretReuse = 5 * time.Minute
	// refreshLimit is how long one connect waits for that read, and rereadLimit how long a
	// connect waits whose login was refused.
	refreshLimit = time.Second
	rereadLimit  = 2 * time.Second
	// failurePause follows a failed read while there is no secret yet.
	failurePause = time.Second
)

// WithSecret signs the named pool in with the username and password of a secret in Secrets
// Manager. secretID is its name or ARN. The region is the ARN's, or else that of cfg.
//
// It follows a rotation, of one user or of alternating users, without a failed call. While
// Secrets Manager is down or slow, the last secret is used.
func WithSecret(poolName string, cfg aws.Config, secretID string) pool.Option {
	return pool.WithPoolCredentials(poolName, newSecret(secretReader(cfg, secretID)).credentials)
}

// secret caches the versions of one secret, and chooses one for each login.
type secret struct {
	read readFunc
	// reading has room for one, who may call read. Unlike for a mutex, a wait for it can end.
	reading chan struct{}

	mu    sync.Mutex // guards the fields below; never held during a read
	known versions
	// chosen holds the version for each host that has refused the current one.
	chosen map[string]pool.Credentials
	// rereadFor lists the versions whose refusal has already caused a read.
	rereadFor []pool.Credentials
	readAt    time.Time // when the last read ended
	readErr   error
}

func newSecret(read readFunc) *secret {
	return &secret{read: read, reading: make(chan struct{}, 1), chosen: map[string]pool.Credentials{}}
}

func (s *secret) credentials(ctx context.Context, login pool.Login) (pool.Credentials, error) {
	if s.need(login) != noRead {
		if err := s.update(ctx, login); err != nil {
			return none, err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.known.current == none {
		return none, s.readErr
	}
	answer := s.versionFor(login.Host)
	if answer != login.Refused {
		return answer, nil
	}
	next := s.known.after(answer)
	s.chosen[login.Host] = next
	if next == answer && s.readErr != nil {
		return none, s.readErr
	}
	return next, nil
}

// versionFor returns the version to try on host. s.mu is held.
func (s *secret) versionFor(host string) pool.Credentials {
	if chosen := s.chosen[host]; slices.Contains(s.known.list(), chosen) {
		return chosen
	}
	return s.known.current
}

// readNeed is why a login calls for a read.
type readNeed int

const (
	noRead    readNeed = iota
	firstRead          // there is no secret yet
	refresh            // the secret works, but is old
	reread             // the secret was refused
)

func (s *secret) need(login pool.Login) readNeed {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch age := time.Since(s.readAt); {
	case s.known.current == none:
		if age >= failurePause {
			return firstRead
		}
	case s.versionFor(login.Host) == login.Refused: // and not a late refusal of an older answer
		if age >= refusalPause || !slices.Contains(s.rereadFor, login.Refused) {
			return reread
		}
	case age >= secretReuse:
		return refresh
	}
	return noRead
}

// update reads the secret, unless another connect does it first. It fails only if ctx ends.
func (s *secret) update(ctx context.Context, login pool.Login) error {
	select {
	case s.reading <- struct{}{}:
	default:
		if s.need(login) == refresh {
			return nil // what is cached will do meanwhile
		}
		select {
		case s.reading <- struct{}{}:
		case <-ctx.Done():
			return errNoAnswer
		}
	}
	defer func() { <-s.reading }()

	need := s.need(login)
	if need == noRead {
		return nil
	}
	current, pending, err := s.readStages(ctx, need)
	if err != nil && ctx.Err() != nil {
		return errNoAnswer // this connect has left, which says nothing to the others
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.readAt, s.readErr = time.Now(), err
	if s.known.learn(current, pending) {
		clear(s.chosen)
		s.rereadFor = nil
	} else if need == refresh && err == nil {
		s.known.former = none // the standbys have had their time
	}
	if need == reread && !slices.Contains(s.rereadFor, login.Refused) {
		s.rereadFor = append(s.rereadFor, login.Refused)
	}
	return nil
}

// readStages returns none for a version that it has not read.
func (s *secret) readStages(ctx context.Context, need readNeed) (current, pending pool.Credentials, err error) {
	switch need {
	case refresh:
		ctx, cancel := context.WithTimeout(ctx, refreshLimit)
		defer cancel()
		current, err = s.read(ctx, stageCurrent)
	case reread:
		ctx, cancel := context.WithTimeout(ctx, rereadLimit)
		defer cancel()
		// Pending comes first. In the other order, a rotation that ends between the two
		// reads would hide the new password from both.
		var pendingErr error
		pending, pendingErr = s.read(ctx, stagePending)
		current, err = s.read(ctx, stageCurrent)
		err = cmp.Or(err, pendingErr)
	default:
		current, err = s.read(ctx, stageCurrent)
	}
	return current, pending, err
}
