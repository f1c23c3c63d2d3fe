package sqldriver

import (
	"database/sql/driver"
	"log/slog"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/standfast-db/standfast/failfast"
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	goleak.VerifyTestMain(m)
}

// deadSocket returns a connection string that leads to nothing.
func deadSocket(t *testing.T) string {
	return "app:secret@unix(" + filepath.Join(t.TempDir(), "none") + ")/shop"
}

func TestOpenSharesARegistryUntilItIsUnused(t *testing.T) {
	name := deadSocket(t) + "?fail_fast=true"
	synctest.Test(t, func(t *testing.T) {
		d := &Driver{Parse: FromURL}
		current := func() *sharedConnector {
			d.shared.mu.Lock()
			defer d.shared.mu.Unlock()
			return d.shared.byName[name]
		}
		first, err := d.Open(name)
		require.NoError(t, err)
		shared := current()
		require.NoError(t, first.Close())
		time.Sleep(lingerTime - time.Second)

		second, err := d.Open(name)
		require.NoError(t, err)
		time.Sleep(2 * time.Second)
		require.Same(t, shared, current())
		require.ErrorIs(t, second.(driver.Pinger).Ping(t.Context()), failfast.ErrTripped)
		require.NoError(t, second.Close())
		time.Sleep(lingerTime + time.Second)
		assert.Nil(t, current()) // and the bubble ends only once the registry's goroutines have
	})
}
