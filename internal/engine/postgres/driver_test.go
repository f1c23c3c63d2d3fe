package postgres

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
)

func TestTheEnvironmentCannotCutALongerConnectTimeoutShort(t *testing.T) {
	t.Setenv("PGCONNECT_TIMEOUT", "1")
	addr := dsn.Addr{Host: "127.0.0.1", Port: 5432}
	d, err := New(engine.Settings{Source: &dsn.Source{Hosts: []dsn.Addr{addr}}}, nil)
	require.NoError(t, err)
	cfg, err := d.config(addr)
	require.NoError(t, err)
	assert.Zero(t, cfg.ConnectTimeout)
}
