// Demo breaks a throwaway PostgreSQL cluster under traffic, and shows what a
// service sees. Run it with "make demo".
//
// Two aliases share one pool. Orders has transaction_replay, so the service's own
// transactions wait through a failover or an outage and then go on. ISCoreAudit
// fails fast, so its audit entries go to a FailedAudit file and are replayed later.
// The exit status is zero only if no call fails, and every write is in its table
// exactly once.
//
// The standby is synchronous. An asynchronous one can lack commits that were
// acknowledged, and the pool cannot bring those back.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/task"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// patience bounds the whole demo, on the slowest of machines.
const patience = 2 * time.Minute

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	err := run(ctx, &screen{out: os.Stdout, colour: wantsColour(os.Stdout)})
	switch {
	case err == nil:
	case ctx.Err() != nil:
		fmt.Fprintln(os.Stderr, "\nInterrupted. The servers are stopped, and their files are removed.")
		os.Exit(130)
	default:
		fmt.Fprintln(os.Stderr, "demo:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context, out *screen) (err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()

	out.line(bold, "Starting a throwaway PostgreSQL primary (db1) and synchronous standby (db2).")
	cluster, err := testdb.Start(ctx, dsn.Postgres, testdb.Options{Nodes: 2, Sync: true})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, cluster.Close()) }()
	db1, db2 := cluster.Nodes[0], cluster.Nodes[1]

	folder, err := testdb.NewSandbox()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, folder.Close()) }()

	svc, err := openService(ctx, cluster.URL(), folder.Dir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, svc.close(ctx)) }()

	out.line(plain, fmt.Sprintf("Two aliases share one pool. Each has %d callers, who never retry.", callers))
	out.line(plain, "  Orders       has transaction_replay. Each call is a plain transaction:")
	out.line(plain, "               BeginTx, SELECT, INSERT RETURNING id, INSERT with that id, Commit")
	out.line(plain, "  ISCoreAudit  has fail_fast. In an outage, audit entries go to a file.")
	out.line(plain, "               Only the first to meet the outage waits, and tries again.")

	p := &play{
		svc: svc, db1: db1, db2: db2,
		timeline: newTimeline(out, svc, map[string]string{db1.Addr.String(): "db1", db2.Addr.String(): "db2"}),
	}
	if err := p.perform(ctx); err != nil {
		return err
	}
	t, err := count(ctx, db2.Admin(), folder.Dir, svc)
	if err != nil {
		return err
	}
	t.print(out)
	return t.verdict()
}

// play is what happens to the servers.
type play struct {
	svc      *service
	timeline *timeline
	db1, db2 *testdb.Node
}

// perform runs the acts under traffic, and returns when all calls have ended.
func (p *play) perform(ctx context.Context) error {
	defer p.timeline.start()()

	calls, abort := context.WithCancel(ctx)
	defer abort()
	enough := make(chan struct{})
	var traffic sync.WaitGroup
	traffic.Go(func() { p.svc.serve(calls, enough) })

	var err error
	for _, act := range []func(context.Context) error{p.calm, p.failover, p.outage, p.recovery} {
		if err = act(ctx); err != nil {
			abort()
			break
		}
	}
	close(enough)
	traffic.Wait()
	return err
}

func (p *play) calm(ctx context.Context) error {
	p.timeline.announce("All is well.")
	return task.Sleep(ctx, 1500*time.Millisecond)
}

func (p *play) failover(ctx context.Context) error {
	p.timeline.announce("FREEZE db1. Its sockets stay open, and nothing answers.")
	if err := p.db1.Freeze(); err != nil {
		return err
	}
	if err := task.Sleep(ctx, 2*time.Second); err != nil {
		return err
	}
	p.timeline.announce("PROMOTE db2, as a cluster manager would. Nobody tells the service.")
	// db2 will have no standby, so its commits must not wait for one.
	if _, err := p.db2.Admin().ExecContext(ctx, "ALTER SYSTEM SET synchronous_standby_names = ''"); err != nil {
		return err
	}
	if _, err := p.db2.Admin().ExecContext(ctx, "SELECT pg_reload_conf()"); err != nil {
		return err
	}
	if err := p.db2.Promote(ctx); err != nil {
		return err
	}
	if err := await(ctx, "db2 to become the writer", func() bool { return p.svc.writer() == p.db2.Addr.String() }); err != nil {
		return err
	}
	return task.Sleep(ctx, 2*time.Second)
}

func (p *play) outage(ctx context.Context) error {
	p.timeline.announce("KILL both servers. There is no database at all.")
	p.db1.Kill()
	p.db2.Kill()
	if err := await(ctx, "entries in the FailedAudit file", func() bool { return p.svc.trail.Stats().Spooled > 0 }); err != nil {
		return err
	}
	return task.Sleep(ctx, 3*time.Second)
}

func (p *play) recovery(ctx context.Context) error {
	p.timeline.announce("START db2 again.")
	if err := p.db2.Start(ctx); err != nil {
		return err
	}
	replayed := func() bool { return !p.svc.audits.Tripped() && p.svc.trail.Stats().Backlog == 0 }
	if err := await(ctx, "the replay", replayed); err != nil {
		return err
	}
	return task.Sleep(ctx, 1500*time.Millisecond)
}

func await(ctx context.Context, what string, happened func() bool) error {
	for !happened() {
		if err := task.Sleep(ctx, 20*time.Millisecond); err != nil {
			return fmt.Errorf("waiting for %s: %w", what, err)
		}
	}
	return nil
}
