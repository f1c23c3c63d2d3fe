package stdlib

import (
	"database/sql"
	"log/slog"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/standfast-db/standfast/failfast"
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	goleak.VerifyTestMain(m)
}

func TestABadNameIsAClearError(t *testing.T) {
	for name, want := range map[string]string{
		"postgres://app:hunter2@localhost/shop?max_conns=many": "max_conns",
		"oracle://app:hunter2@localhost/shop":                  "postgres://",
		"Orders":                                               "connection string",
	} {
		_, err := sql.Open("standfast", name)
		require.ErrorContains(t, err, want)
		assert.NotContains(t, err.Error(), "hunter2")
	}
}

func TestAnEmptyNameFailsAtTheFirstCall(t *testing.T) {
	db, err := sql.Open("standfast", " ")
	require.NoError(t, err)
	defer db.Close()
	require.ErrorContains(t, db.PingContext(t.Context()), "the connection string is empty")
}

// deadSocket returns a connection string, with alias as its user, that leads to nothing.
func deadSocket(t *testing.T) string {
	return "alias:secret@unix(" + filepath.Join(t.TempDir(), "none") + ")/shop?fail_fast=true"
}

func TestAUserMayBeCalledAlias(t *testing.T) {
	db, err := sql.Open("standfast", deadSocket(t))
	require.NoError(t, err)
	defer db.Close()
	require.ErrorIs(t, db.PingContext(t.Context()), failfast.ErrTripped)
}
