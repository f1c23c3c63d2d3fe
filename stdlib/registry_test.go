package stdlib

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/pool"
)

func open(t *testing.T, name string) *sql.DB {
	t.Helper()
	db, err := sql.Open("standfast", name)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, db.Close()) })
	return db
}

func registryOf(t *testing.T, db *sql.DB) *pool.Registry {
	t.Helper()
	reg, err := Registry(db)
	require.NoError(t, err)
	return reg
}

func TestEachDBHasOneRegistryThatEndsWithIt(t *testing.T) {
	name := deadSocket(t)
	db := open(t, name)
	db.SetMaxOpenConns(1)
	reg := registryOf(t, db)
	assert.NotSame(t, reg, registryOf(t, open(t, name)))

	conn, err := db.Conn(t.Context())
	require.NoError(t, err)
	assert.Same(t, reg, registryOf(t, db), "it needs no connection")
	require.NoError(t, conn.Close())

	require.NoError(t, db.Close())
	_, err = reg.Get("default")
	require.ErrorIs(t, err, pool.ErrClosed)
	_, err = Registry(db)
	require.ErrorIs(t, err, pool.ErrClosed)
}

func TestTheRegistryOfAnAlias(t *testing.T) {
	db := open(t, "alias:default")
	_, err := Registry(db)
	require.ErrorContains(t, err, "pool.SetDefault")

	cfg, err := alias.FromURL(deadSocket(t))
	require.NoError(t, err)
	reg, err := pool.Open(cfg)
	require.NoError(t, err)
	defer reg.Close(t.Context())
	pool.SetDefault(reg)
	assert.Same(t, reg, registryOf(t, db))
	pool.SetDefault(nil)
	assert.Same(t, reg, registryOf(t, db), "it is the one that serves db, and not the present default")

	handle, err := reg.Get("default")
	require.NoError(t, err)
	assert.Same(t, reg, registryOf(t, handle.DB))
	own := sql.OpenDB(handle.Connector())
	assert.Same(t, reg, registryOf(t, own))
	require.NoError(t, own.Close())
	_, err = Registry(own)
	require.ErrorIs(t, err, pool.ErrClosed)
}

// wrapper shows a driver of its choice, and connects in its own way.
type wrapper struct {
	shown   driver.Driver
	connect func(context.Context) (driver.Conn, error)
}

func (w wrapper) Driver() driver.Driver                            { return w.shown }
func (w wrapper) Connect(ctx context.Context) (driver.Conn, error) { return w.connect(ctx) }

type otherDriver struct{ driver.Driver }

type unwrapping struct{ driver.Conn }

func (u unwrapping) Unwrap() driver.Conn { return u.Conn }

type ring struct{ driver.Conn }

func (r ring) Unwrap() driver.Conn { return r }

func TestRegistryBehindAWrapper(t *testing.T) {
	throwaway := open(t, deadSocket(t))
	require.NoError(t, throwaway.Close())
	connector, err := throwaway.Driver().(driver.DriverContext).OpenConnector(deadSocket(t))
	require.NoError(t, err)
	direct := sql.OpenDB(connector)
	defer direct.Close()
	through := func(shown driver.Driver, wrap func(driver.Conn) driver.Conn) (*pool.Registry, error) {
		db := sql.OpenDB(wrapper{shown, func(ctx context.Context) (driver.Conn, error) {
			conn, err := connector.Connect(ctx)
			return wrap(conn), err
		}})
		defer db.Close()
		return Registry(db)
	}

	for _, shown := range []driver.Driver{otherDriver{}, throwaway.Driver(), open(t, "").Driver()} {
		reg, err := through(shown, func(c driver.Conn) driver.Conn { return unwrapping{unwrapping{c}} })
		require.NoError(t, err)
		assert.Same(t, registryOf(t, direct), reg)
	}
	_, err = through(otherDriver{}, func(c driver.Conn) driver.Conn { return struct{ driver.Conn }{c} })
	require.ErrorContains(t, err, "stdlib.otherDriver, which is not Standfast's")
	_, err = through(otherDriver{}, func(c driver.Conn) driver.Conn { return ring{c} })
	require.ErrorContains(t, err, "not Standfast's")
}

func TestRegistryOfNoDBOrOfOneThatCannotConnect(t *testing.T) {
	_, err := Registry(nil)
	require.ErrorContains(t, err, "nil")
	down := errors.New("down")
	db := sql.OpenDB(wrapper{otherDriver{}, func(context.Context) (driver.Conn, error) { return nil, down }})
	defer db.Close()
	_, err = Registry(db)
	require.ErrorIs(t, err, down)
	assert.ErrorContains(t, err, "stdlib.otherDriver")
}
