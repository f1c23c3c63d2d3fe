package engine

import (
	"context"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/wire"
)

// Settings are what every engine needs to connect.
type Settings struct {
	// Source is a pointer so that printing a driver shows no password.
	Source *dsn.Source
	// Dial may be nil.
	Dial wire.DialFunc
	// Credentials, if not nil, is asked before each connect. What it leaves
	// empty comes from Source.
	Credentials func(ctx context.Context, addr dsn.Addr) (user, password string, err error)
	// StatementCache is for an engine whose driver has no cache of its own.
	StatementCache int
	// Monitor is true for the connections of the monitors.
	Monitor bool
}

// Login puts fresh credentials into user and password.
func (s Settings) Login(ctx context.Context, addr dsn.Addr, user, password *string) error {
	if s.Credentials == nil {
		return nil
	}
	u, p, err := s.Credentials(ctx, addr)
	if u != "" {
		*user = u
	}
	if p != "" {
		*password = p
	}
	return err
}
