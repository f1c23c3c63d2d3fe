package pool

import (
	"context"
	"sync/atomic"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/wire"
)

// fallbackDriver connects with the monitors' own options, and with the pool's where the server
// refuses those. A host that the monitor cannot get into would get no calls.
type fallbackDriver struct {
	engine.Driver
	pool engine.Driver
	// warn is called when it begins to fall back.
	warn   func(refusal error)
	warned *atomic.Bool
}

func (d fallbackDriver) Connect(ctx context.Context, addr dsn.Addr, transport *wire.Transport) (engine.Conn, error) {
	conn, refusal := d.Driver.Connect(ctx, addr, transport)
	if class := d.Classify(refusal); class == engine.Client || class == engine.Lost {
		return conn, refusal
	}
	conn, err := d.pool.Connect(ctx, addr, transport)
	if err == nil && !d.warned.Swap(true) {
		d.warn(refusal)
	}
	return conn, err
}
