package sim

import (
	"context"
	"database/sql"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/workload"
	"github.com/standfast-db/standfast/pool"
)

const (
	// recoveryLimit is how soon after the last fault has been mended the calls must stop failing.
	recoveryLimit = 15 * time.Second
	// All is well once no call has failed for quietFor, and each alias has served one.
	quietFor = time.Second
)

// failures remembers the latest call that has failed. It is safe for concurrent use.
type failures struct {
	mu     sync.Mutex
	latest workload.Call
	at     time.Time
}

// note leaves out a call whose own deadline or pause may be the cause.
func (f *failures) note(c workload.Call) {
	if c.Failed() && (c.Timeout == 0 || c.Timeout > workload.LongestPause) {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.latest, f.at = c, time.Now()
	}
}

func (f *failures) last() (workload.Call, time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.latest, f.at
}

// awaitRecovery returns how long the pool has taken to be well again.
func (w *world) awaitRecovery(ctx context.Context, failed *failures) (time.Duration, error) {
	mended := time.Now()
	ctx, cancel := context.WithTimeout(ctx, recoveryLimit+quietFor)
	defer cancel()
	if err := w.load.AwaitProgress(ctx); err != nil {
		return 0, err
	}
	for well := time.Now(); ; {
		err := task.Sleep(ctx, quietFor/4)
		call, at := failed.last()
		switch {
		case err != nil:
			return 0, fmt.Errorf("calls still fail: %v: %w", call, call.Err)
		case at.After(well):
			well = at
		case time.Since(well) >= quietFor:
			return well.Sub(mended), nil
		}
	}
}

// overrule plays the operator who ends a refusal, and reports whether there was one that the manual allows.
// That is of a MySQL primary which cannot show that it was a standby of the pool's last writer.
func (w *world) overrule(ctx context.Context, truth *sql.DB) bool {
	reg, ip := w.load.Registry(), w.ipOf(w.primary).String()
	hosts := reg.Stats().Pools[0].Hosts
	i := slices.IndexFunc(hosts, func(h pool.HostStats) bool {
		return h.State == pool.HostBarred && (h.IP == ip || strings.HasPrefix(h.Addr, ip+":"))
	})
	if w.flavour == dbmodel.Postgres || i < 0 || w.evidence.isOnPrimary() {
		return false
	}
	if write := w.evidence.proofOfStandby(strings.HasPrefix(hosts[i].Problem, "was replaced")); write != "" {
		var found int
		if err := truth.QueryRowContext(ctx, "select count(*) from "+workload.WritesTable+" where id = "+write).Scan(&found); err != nil || found > 0 {
			return false
		}
	}
	w.history.note("an operator calls AcceptWriter")
	return reg.AcceptWriter(workload.PoolName, ip) == nil
}

// checkSlots fails unless a pool at rest can lend all of its connections at once.
func (w *world) checkSlots(ctx context.Context) error {
	reg := w.load.Registry()
	ctx, cancel := context.WithTimeout(ctx, recoveryLimit)
	defer cancel()
	for name, want := range map[string]int{workload.Once: reg.Stats().Pools[0].MaxConns, workload.Fast: w.fastCap} {
		db, err := reg.Get(name)
		var held []*sql.Conn
		for err == nil && len(held) < want {
			var conn *sql.Conn
			if conn, err = db.Conn(ctx); err == nil {
				held = append(held, conn)
			}
		}
		for _, conn := range held {
			conn.Close()
		}
		if err != nil {
			return fmt.Errorf("%s gets only %d of %d connections: %w", name, len(held), want, err)
		}
	}
	return nil
}

// checkStops fails if statements that their callers abandon go on running on a server that is well.
func (w *world) checkStops() error {
	before := w.primary.Sessions("").Sleeping
	w.load.Abandon()
	time.Sleep(time.Second)
	if left := w.primary.Sessions("").Sleeping - before; left > 0 {
		return fmt.Errorf("%d abandoned statements still run", left)
	}
	return nil
}

// describeHosts says how the pool sees the cluster.
func (w *world) describeHosts() string {
	lines := []string{fmt.Sprintf("the primary is %v", w.primary)}
	for _, h := range w.load.Registry().Stats().Pools[0].Hosts {
		lines = append(lines, fmt.Sprintf("%s %s is %s, with %d connections in use. %s", h.Addr, h.IP, h.State, h.InUse, h.Problem))
	}
	return strings.Join(lines, "\n  ")
}
