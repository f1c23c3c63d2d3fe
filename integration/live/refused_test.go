package live

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func TestARefusedLoginIsTriedAgain(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		ctx, c := h.Context(t), s.Start(t, testdb.Options{})
		denied := s.Pick("28P01", "1045")
		for _, test := range []struct {
			name    string
			answers []string // the last is repeated, and "" is an error
			refused []string // what the callback is told at each ask
			problem string
		}{
			{"the third answer works", []string{"a", "b", testdb.Password}, []string{"", "a", "b"}, ""},
			{"there is no fourth", []string{"a", "b", "c", testdb.Password}, []string{"", "a", "b"}, denied},
			{"none is tried twice", []string{"a"}, []string{"", "a"}, denied},
			{"both causes are shown", []string{"a", ""}, []string{"", "a"}, denied + ".*the vault is sealed"},
		} {
			// The monitors have a password of their own, so that only Test asks.
			p := alias.Pool{URL: withoutPassword(c.URL())}
			p.Monitoring.Options = map[string]string{"password": testdb.Password}
			var mu sync.Mutex
			var refused []string
			svc := s.Open(t, h.Config(p), pool.WithCredentials(func(_ context.Context, l pool.Login) (pool.Credentials, error) {
				mu.Lock()
				defer mu.Unlock()
				answer := test.answers[min(len(refused), len(test.answers)-1)]
				if refused = append(refused, l.Refused.Password); answer == "" {
					return pool.Credentials{}, errors.New("the vault is sealed")
				}
				return pool.Credentials{Password: answer}, nil
			}))
			if err := svc.Test(ctx, "Fast"); test.problem == "" {
				require.NoError(t, err, test.name)
			} else {
				assert.Regexp(t, test.problem, fmt.Sprint(err), test.name)
			}
			mu.Lock()
			assert.Equal(t, test.refused, refused, test.name)
			mu.Unlock()
			assert.False(t, svc.DB("Fast").Tripped(), test.name)
		}
	})
}
