// Package modelpool opens the real pool on a dbmodel cluster, in virtual time, for tests that use only
// the public API.
package modelpool

import (
	"cmp"
	"context"
	"database/sql/driver"
	"log/slog"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/pool"
)

// The aliases of a rig, which share one pool.
const (
	Once   = "Once"   // with exactly_once
	Replay = "Replay" // with transaction_replay
	Reads  = "Reads"  // with retry_reads alone
	Plain  = "Plain"  // with neither
)

// Insert adds the item $1.
const Insert = "insert into items values ($1)"

// Rig is a cluster and a registry on it.
type Rig struct {
	*dbmodel.Pair
	Registry *pool.Registry
	t        *testing.T
}

// Run runs test in a bubble, with a pool of one connection. So a connection that is not given
// back fails the next call.
func Run(t *testing.T, test func(*testing.T, *Rig)) { RunWith(t, alias.Pool{MaxConns: 1}, test) }

// RunWith is Run with other settings. A URL in them is appended to the model's, as "&key=value".
//
// Afterwards no connection may be in use and no transaction open, and Close must succeed.
func RunWith(t *testing.T, p alias.Pool, test func(*testing.T, *Rig), options ...pool.Option) {
	synctest.Test(t, func(t *testing.T) {
		r := &Rig{Pair: dbmodel.NewPair(t), t: t}
		var err error
		r.Registry, err = pool.Open(config(p), append(options, pool.WithDialer(r.Dial), pool.WithLogger(slog.New(slog.DiscardHandler)))...)
		require.NoError(t, err)
		defer func() {
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			assert.NoError(t, r.Registry.Close(ctx))
		}()
		test(t, r)
		r.AssertIdle()
	})
}

func config(p alias.Pool) alias.Config {
	p.URL = dbmodel.PairURL + p.URL
	p.Failover.Timeout = cmp.Or(p.Failover.Timeout, 10*time.Second) // the probes of a long outage cost real time
	return alias.Config{Pools: map[string]alias.Pool{"main": p}, Aliases: map[string]alias.Alias{
		Once: {Pool: "main", ExactlyOnce: true}, Reads: {Pool: "main", RetryReads: new(true)}, Plain: {Pool: "main"},
		Replay: {Pool: "main", TransactionReplay: true},
	}}
}

// AssertIdle lets background work end, and checks that no connection is in use and no transaction open.
func (r *Rig) AssertIdle() {
	r.t.Helper()
	time.Sleep(2 * time.Second)
	synctest.Wait()
	assert.Zero(r.t, r.InUse(), "connections in use")
	_, inTx := r.Sessions()
	assert.Zero(r.t, inTx, "open transactions")
}

// InUse counts the connections that the aliases hold.
func (r *Rig) InUse() (n int) {
	for _, a := range r.Registry.Stats().Aliases {
		n += a.InUse
	}
	return n
}

// DB returns an alias in the view of database/sql.
func (r *Rig) DB(name string) *pool.DB {
	db, err := r.Registry.Get(name)
	require.NoError(r.t, err)
	return db
}

// Pgx returns an alias in the native view.
func (r *Rig) Pgx(name string) *pool.Pgx {
	native, err := r.DB(name).Pgx()
	require.NoError(r.t, err)
	return native
}

// Stats returns those of an alias.
func (r *Rig) Stats(name string) pool.AliasStats {
	all := r.Registry.Stats().Aliases
	return all[slices.IndexFunc(all, func(a pool.AliasStats) bool { return a.Name == name })]
}

// PanicOfValuer is what a PanickingValuer panics with.
const PanicOfValuer = "in a Valuer"

// PanickingValuer is an argument that panics inside the driver.
type PanickingValuer struct{}

// Value implements driver.Valuer.
func (PanickingValuer) Value() (driver.Value, error) { panic(PanicOfValuer) }

// PlainConfig leads pgx itself to the first host, for a comparison.
func (r *Rig) PlainConfig() *pgx.ConnConfig {
	cfg, err := pgx.ParseConfig(dbmodel.PairURL)
	require.NoError(r.t, err)
	cfg.DialFunc = r.Dial
	cfg.LookupFunc = func(_ context.Context, host string) ([]string, error) { return []string{host}, nil }
	return cfg
}
