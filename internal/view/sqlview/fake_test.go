package sqlview_test

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/session"
	"github.com/standfast-db/standfast/internal/session/replay"
	"github.com/standfast-db/standfast/internal/testing/enginetest"
	"github.com/standfast-db/standfast/internal/view/sqlview"
)

// fakeAlias lends one fake connection of MySQL, and is its own lease.
type fakeAlias struct {
	sqlview.Alias
	session.Lease
	link    engine.Link
	held    int
	tripped bool
}

func newFakeAlias(t *testing.T, server *enginetest.Driver) *fakeAlias {
	link, _, err := engine.NewEndpoint(dsn.Addr{}).Dial(t.Context(), engine.DialOptions{Driver: server, Timeout: time.Hour})
	require.NoError(t, err)
	return &fakeAlias{link: link}
}

func (*fakeAlias) Engine() dsn.Engine     { return dsn.MySQL }
func (*fakeAlias) Policy() session.Policy { return session.Policy{} }

func (*fakeAlias) Precedence() *replay.Precedence                   { return new(replay.Precedence) }
func (a *fakeAlias) Tripped() bool                                  { return a.tripped }
func (a *fakeAlias) Acquire(context.Context) (session.Lease, error) { a.held++; return a, nil }
func (a *fakeAlias) Link() *engine.Link                             { return &a.link }
func (*fakeAlias) Note(engine.Activity, string)                     {}
func (a *fakeAlias) Release()                                       { a.held-- }
