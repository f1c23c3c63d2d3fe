package overload

import (
	"context"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func TestHookWhoseOwnRequestTimesOutFailsTheCallAsItself(t *testing.T) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		errSettings := fmt.Errorf("asking the settings service: %w", context.DeadlineExceeded)
		_, v := start(t, s, testdb.Options{}).serve(t, alias.Pool{}, pool.WithConnectHook(func(context.Context, *pool.NewConn) error { return errSettings }))
		err := v.Ping(h.Context(t))
		assert.ErrorIs(t, err, errSettings)
		assert.False(t, isFailover(err), err)
	})
}
