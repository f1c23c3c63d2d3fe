package hostpool_test

import (
	"net"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hoststate"
)

func TestConnectionBesideThePoolIsAbortedLikeTheOthers(t *testing.T) {
	successor := hoststate.Host{Addr: dsn.Addr{Host: "db2"}, State: hoststate.Writer}
	for name, abort := range map[string]func(*rig){
		"by EFM":               func(r *rig) { r.Abort(engine.Server{}, errNetwork) },
		"on a replaced writer": func(r *rig) { r.Fence(&hoststate.Snapshot{Hosts: []hoststate.Host{successor}}) },
		"when the pool closes": func(r *rig) { r.Close(); r.Abandon(net.ErrClosed) },
	} {
		t.Run(name, func(t *testing.T) {
			withPool(t, limits(1), func(t *testing.T, r *rig) {
				require.NoError(t, r.RunAside(t.Context(), func(link *engine.Link) error {
					abort(r)
					assert.True(t, link.Broken())
					return nil
				}))
				assert.Zero(t, r.Stats().Detached)
			})
		})
	}
}
