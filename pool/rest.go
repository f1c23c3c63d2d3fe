package pool

import (
	"context"
	"math"
	"time"

	"github.com/standfast-db/standfast/alias"
)

// defaultConnectTimeout is what alias.Config.Resolve fills in.
const defaultConnectTimeout = 3 * time.Second

// chosen says which settings the user has given, where that means more than their value.
type chosen struct {
	// refresh asks for the hosts to be watched.
	refresh bool
	// connectTimeout holds for a database that is asleep too, as it does in the plain driver.
	connectTimeout bool
}

// chosenIn reads a pool as the user has given it, and as it has been resolved.
func chosenIn(given, resolved alias.Pool) chosen {
	var inURL alias.Pool
	if cfg, err := alias.FromURL(given.URL); err == nil { // a URL that works only in a pool has no such option
		inURL = cfg.Pools["default"]
	}
	return chosen{
		refresh: given.Topology.Refresh != 0 || inURL.Topology.Refresh != 0,
		// The environment can set it too.
		connectTimeout: given.ConnectTimeout != 0 || inURL.ConnectTimeout != 0 || resolved.ConnectTimeout != defaultConnectTimeout,
	}
}

// wake has a resting monitor probe again. It returns once r, the caller's route, has been replaced.
func (b *binding) wake(ctx context.Context, r *route) error {
	b.cluster().monitor.Refresh()
	return b.awaitHost(ctx, r)
}

// wakeForHolders ends a rest if the callers who hold connections to h make calls. They ask for no
// connection, which would do that.
func (h *host) wakeForHolders() {
	sent, before := h.SentByHolders(), h.sentAtRest
	if h.sentAtRest = sent; !h.cluster.monitor.Snapshot().Resting {
		h.sentAtRest = math.MaxUint64
	} else if sent > before {
		h.cluster.monitor.Refresh()
	}
}
