package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/standfast-db/standfast/integration/bench/internal/benchkit"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

const (
	callTime = 40 * time.Millisecond
	warmUp   = 500 * time.Millisecond
	// patience bounds the waits for something that must happen.
	patience = time.Minute
)

// rig is a contender with all its connections open, on a server of its own.
type rig struct {
	engine    engine
	contender contender
	pool      benchkit.Pool
	admin     *sql.DB // does not pass the proxy, and so is not counted
	logins    *loginCounter
	// warmLogins counts the logins before the trial's load.
	warmLogins int
}

// trial is what every result has.
type trial struct {
	engine    engine
	contender contender
	// logins counts from the opening of the pool, and loginsUnderLoad from the end of the warm-up.
	logins, loginsUnderLoad, cancels int
}

// withRig calls use with a new rig, and then takes the rig down.
func withRig(ctx context.Context, e engine, c contender, use func(*rig) error) (err error) {
	cluster, err := testdb.Start(ctx, e.kind, testdb.Options{})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, cluster.Close()) }()
	node := cluster.Nodes[0]
	proxy, err := testdb.NewProxy(node.Addr)
	if err != nil {
		return err
	}
	defer proxy.Close()
	r := &rig{engine: e, contender: c, admin: node.Admin(), logins: newLoginCounter(e.kind)}
	proxy.Intercept(r.logins.see)

	t := target{
		url: cluster.URLFor(proxy.Addr), driver: e.driver,
		driverDSN: strings.Replace(node.DriverDSN(), node.Addr.String(), proxy.Addr.String(), 1),
	}
	if e.kind == dsn.Postgres {
		t.url = t.driverDSN // the same sslmode for all
	}
	if r.pool, err = c.open(ctx, t); err != nil {
		return err
	}
	defer func() {
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		err = errors.Join(err, r.pool.Close(ctx))
	}()
	if _, err := benchkit.Rate(ctx, maxConns, warmUp, r.slowCall); err != nil {
		return fmt.Errorf("warm up: %w", err)
	}
	r.warmLogins, _ = r.logins.counts()
	return use(r)
}

func (r *rig) slowCall(ctx context.Context) error {
	return r.pool.Exec(ctx, r.engine.sleep, callTime.Seconds())
}

// trial returns the counts so far.
func (r *rig) trial() trial {
	logins, cancels := r.logins.counts()
	return trial{engine: r.engine, contender: r.contender, logins: logins, loginsUnderLoad: logins - r.warmLogins, cancels: cancels}
}
