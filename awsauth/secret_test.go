package awsauth

import (
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/pool"
)

// store is a secret and the cache in front of it, in virtual time. Its fields are changed
// only while nobody reads.
type store struct {
	*secret
	t                *testing.T
	current, pending string
	delay            time.Duration
	err              error
	reads            int
	afterRead        func()
}

func withStore(t *testing.T, test func(*testing.T, *store)) {
	synctest.Test(t, func(t *testing.T) {
		s := &store{t: t, current: "a", delay: 10 * time.Millisecond, afterRead: func() {}}
		s.secret = newSecret(func(ctx context.Context, label stage) (pool.Credentials, error) {
			s.reads++
			defer s.afterRead()
			select {
			case <-time.After(s.delay):
			case <-ctx.Done():
				return none, errNoAnswer
			}
			if s.err != nil {
				return none, s.err
			}
			return pool.Credentials{Password: map[stage]string{stageCurrent: s.current, stagePending: s.pending}[label]}, nil
		})
		test(t, s)
	})
}

// ask returns the password that follows a refused one, or else the error's text.
func (s *store) ask(refused string) string {
	c, err := s.credentials(s.t.Context(), pool.Login{Host: instanceA, Refused: pool.Credentials{Password: refused}})
	if err != nil {
		return err.Error()
	}
	return c.Password
}

func (s *store) askTogether(refused, want string) {
	var connects sync.WaitGroup
	for range 20 {
		connects.Go(func() { assert.Equal(s.t, want, s.ask(refused)) })
	}
	connects.Wait()
}

func TestConnectsShareTheirReads(t *testing.T) {
	withStore(t, func(t *testing.T, s *store) {
		s.askTogether("", "a")
		assert.Equal(t, 1, s.reads)
		s.pending = "b"
		s.askTogether("a", "b")
		assert.Equal(t, "b", s.ask(""))
		time.Sleep(time.Minute)
		assert.Equal(t, "b", s.ask("a"), "a late refusal")
		assert.Equal(t, 3, s.reads)
	})
}

func TestARotationEndsBetweenTwoReads(t *testing.T) {
	withStore(t, func(t *testing.T, s *store) {
		require.Equal(t, "a", s.ask(""))
		s.pending, s.afterRead = "b", func() { s.current, s.pending = "b", "" }
		assert.Equal(t, "b", s.ask("a"))
	})
}

func TestAWrongPasswordIsReadOnlyNowAndThen(t *testing.T) {
	withStore(t, func(t *testing.T, s *store) {
		s.pending = "b"
		for range 240 {
			s.ask(s.ask(s.ask("")))
			time.Sleep(250 * time.Millisecond)
		}
		assert.InDelta(t, 2*int(time.Minute/refusalPause), s.reads, 4)
		s.current = "mended"
		time.Sleep(refusalPause)
		assert.Equal(t, "mended", s.ask(s.ask("")))
	})
}

func TestTheLastSecretServesWhileTheServiceDoesNot(t *testing.T) {
	withStore(t, func(t *testing.T, s *store) {
		require.Equal(t, "a", s.ask(""))
		s.current, s.delay = "b", time.Hour
		time.Sleep(secretReuse)
		began := time.Now()
		var refreshing sync.WaitGroup
		refreshing.Go(func() { assert.Equal(t, "a", s.ask("")) })
		synctest.Wait()
		s.askTogether("", "a")
		assert.Zero(t, time.Since(began), "only one connect waits")
		refreshing.Wait()
		assert.Equal(t, refreshLimit, time.Since(began))

		s.askTogether("a", errNoAnswer.Error())
		assert.Equal(t, refreshLimit+rereadLimit, time.Since(began))

		s.delay = time.Millisecond
		time.Sleep(secretReuse)
		assert.Equal(t, "b", s.ask(""), "a new version is taken up although the old one works")
		assert.Equal(t, "a", s.ask("b"))
		time.Sleep(secretReuse)
		assert.Equal(t, "b", s.ask(""), "the former version is forgotten")
	})
}

func TestBeforeTheFirstSecret(t *testing.T) {
	withStore(t, func(t *testing.T, s *store) {
		s.err = errors.New("access denied")
		s.askTogether("", "access denied")
		assert.Equal(t, 1, s.reads)

		time.Sleep(failurePause)
		s.err, s.delay = nil, time.Minute
		var connects sync.WaitGroup
		for _, limit := range []time.Duration{2 * time.Second, time.Second} { // the first reads, and the second waits for it
			connects.Go(func() {
				began := time.Now()
				ctx, cancel := context.WithTimeout(t.Context(), limit)
				defer cancel()
				_, err := s.credentials(ctx, pool.Login{})
				assert.ErrorIs(t, err, errNoAnswer)
				assert.Equal(t, limit, time.Since(began))
			})
			synctest.Wait()
		}
		assert.Equal(t, "a", s.ask(""), "their leaving does not fail a third")
		connects.Wait()
	})
}
