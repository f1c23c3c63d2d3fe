package main

import (
	"context"
	"fmt"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/workload"
)

// Other faults meet open transactions by chance. These steps make sure of it.

// underTransfer takes steps that lose a transfer, which then must not be replayed.
func (r *rig) underTransfer(all ...step) step {
	return func(ctx context.Context) error { return r.load.HoldTransfer(ctx, r.rand, together(all...)) }
}

// underFamily takes steps that lose a parent and its child. Those of prepare come before the child's insert.
func (r *rig) underFamily(prepare step, all ...step) step {
	return func(ctx context.Context) error { return r.load.HoldFamily(ctx, r.rand, prepare, together(all...)) }
}

func together(all ...step) step {
	return func(ctx context.Context) error { return steps(ctx, all...) }
}

// hideNextKey has the next child draw a key that a promoted standby will hand out again. MySQL does that
// with any key that has not committed. PostgreSQL tells its standbys of 32 keys at a time, in advance.
func (r *rig) hideNextKey(ctx context.Context) error {
	if r.cluster.Engine != dsn.Postgres {
		return nil
	}
	const skip = "begin; select nextval(pg_get_serial_sequence('%s', 'n')) from generate_series(1, 36); rollback"
	if err := r.cutOffStandbys(ctx); err != nil {
		return err
	}
	return execAll(ctx, r.primary, fmt.Sprintf(skip, workload.ChildrenTable))
}
