package engine

import (
	"context"
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/internal/dsn"
)

func TestWhichLoginsAreRepeated(t *testing.T) {
	errDenied, errOther := errors.New("denied"), errors.New("no such database")
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	login := func(fails error, passwords ...string) (tried []string, err error) {
		s := Settings{Credentials: func(dsn.Addr) NextCredentials {
			return func(context.Context) (Credentials, error) {
				if len(tried) == len(passwords) {
					cancel() // as the timeout does to a callback that hangs
					return Credentials{}, ctx.Err()
				}
				return Credentials{Password: passwords[len(tried)]}, nil
			}
		}}
		_, err = s.Login(ctx, dsn.Addr{}, func(err error) bool { return errors.Is(err, errDenied) }, func(c Credentials) (Conn, error) {
			tried = append(tried, c.Password)
			return nil, fails
		})
		assert.ErrorIs(t, err, fails)
		return tried, err
	}

	tried, _ := login(errOther, "a", "b")
	assert.Equal(t, []string{"a"}, tried)
	tried, _ = login(errDenied, "a", "b", "a")
	assert.Equal(t, []string{"a", "b"}, tried)
	_, err := login(errDenied, "a")
	assert.True(t, Refused(err), "the host has answered, so it is not silent")
	assert.NotErrorIs(t, err, context.Canceled)
}
