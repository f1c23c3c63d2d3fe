package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/pool"
)

// flat is the least ratio that counts as the same cost.
const flat = 0.8

// scale shows what more aliases and more waiting callers cost. None of that
// depends on the engine, so it uses one.
func scale(ctx context.Context, s *server) error {
	if s.Engine != dsn.Postgres {
		return nil
	}
	var loads [2]side
	var regs [2]*pool.Registry
	for i, aliases := range []int{1000, 10} {
		reg, _, err := s.open(aliases)
		if err != nil {
			return err
		}
		names := make([]string, aliases)
		for i := range names {
			names[i] = fmt.Sprint("A", i)
		}
		regs[i], loads[i] = reg, side{16, func(ctx context.Context) error {
			db, err := reg.Get(names[rand.N(aliases)])
			if err != nil {
				return err
			}
			return s.read(db.DB)(ctx)
		}}
	}
	if err := compare(ctx, "Point read over 1,000 aliases", "10 aliases", flat, loads[0], loads[1]); err != nil {
		return err
	}
	db, err := regs[1].Get("Patient")
	if err != nil {
		return err
	}
	if err := compare(ctx, "Point read, 10,000 callers in the queue", "100 callers", flat, side{10_000, s.read(db.DB)}, side{100, s.read(db.DB)}); err != nil {
		return err
	}

	many, err := s.outage(ctx, regs[0], 10_000)
	if err != nil {
		return err
	}
	few, err := s.outage(ctx, regs[1], 100)
	if err != nil {
		return err
	}
	row("Probes and connects in a 5 s outage, 1,000 aliases and 10,000 waiting callers", "10 aliases and 100 callers",
		fmt.Sprint(many), fmt.Sprint(few), fmt.Sprintf("%.2f×", float64(many)/float64(few)), "≤ 1.25×", float64(many)*flat <= float64(few))
	return nil
}

// outage counts the probes during an outage, and the connects that end it.
func (s *server) outage(ctx context.Context, reg *pool.Registry, callers int) (int64, error) {
	db, err := reg.Get("Patient")
	if err == nil {
		err = db.PingContext(ctx)
	}
	if err != nil {
		return 0, err
	}
	stats := func() pool.PoolStats { return reg.Stats().Pools[0] }
	s.Nodes[0].Kill()
	errs := make([]error, callers)
	var wg sync.WaitGroup
	for i := range errs {
		wg.Go(func() { errs[i] = s.read(db.DB)(ctx) })
	}
	if err := await(ctx, func() bool { return stats().Hosts[0].State == pool.HostDown }); err != nil {
		return 0, err
	}
	before := stats()
	time.Sleep(5 * time.Second)
	probes := stats().Probes - before.Probes
	if err := s.Nodes[0].Start(ctx); err != nil {
		return 0, err
	}
	wg.Wait()
	return probes + stats().Hosts[0].Dials - before.Hosts[0].Dials, errors.Join(errs...)
}
