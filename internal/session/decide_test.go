package session

import (
	"io"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
)

func TestDecide(t *testing.T) {
	rejected := func(class engine.Class, reach engine.Reach) outcome {
		return outcome{Outcome: engine.Outcome{Err: io.EOF, Reach: reach, Class: class}}
	}
	lost := func(loss engine.Loss, reach engine.Reach) outcome {
		return outcome{Outcome: engine.Outcome{Err: io.EOF, Reach: reach, Loss: loss}, hostIsBack: true}
	}
	on := func(server Fate, loss engine.Loss) outcome {
		out := lost(loss, engine.NoEffect)
		out.server = server
		return out
	}
	stalled := func(out outcome) outcome { out.stalled = true; return out }
	noHost := func(out outcome) outcome { out.hostIsBack = false; return out }
	marked := func(out outcome) outcome { out.canSettle = true; return out }
	all, guarded := []guard{unguarded, harmless, read, once, wholeTx}, []guard{harmless, read, once, wholeTx}
	fresh, used := tries{left: 3}, tries{left: 2}
	suspect, crashed := tries{left: 2, maybeKilled: true}, tries{left: 2, crashed: true}

	for name, c := range map[string]struct {
		guards []guard
		out    outcome
		before tries
		step   step
		after  tries // only for a repeat, as nothing else may change them
		why    refusal
	}{
		"success":               {guards: all, before: fresh},
		"an ordinary error":     {guards: all, out: rejected(engine.SQL, engine.NoEffect), before: fresh},
		"no connection":         {guards: all, out: rejected(engine.Client, engine.NothingSent), before: fresh},
		"the caller has left":   {guards: all, out: lost(engine.Abandoned, engine.NoEffect), before: fresh},
		"left before sending":   {guards: all, out: lost(engine.Abandoned, engine.NothingSent), before: fresh},
		"a dead connection":     {guards: all, out: noHost(lost(engine.HungUp, engine.NothingSent)), step: move},
		"a lost marked commit":  {guards: all, out: marked(lost(engine.TimedOut, engine.Unknown)), step: settle},
		"a loss with no guard":  {guards: []guard{unguarded}, out: lost(engine.Cut, engine.NoEffect), before: fresh},
		"a loss and no host":    {guards: all, out: noHost(lost(engine.Cut, engine.NoEffect)), before: fresh},
		"a loss with no effect": {guards: guarded, out: lost(engine.Cut, engine.NoEffect), before: fresh, step: again, after: used},
		"a settled commit":      {guards: guarded, out: marked(lost(engine.Cut, engine.NoEffect)), before: fresh, step: again, after: used},
		"a read that may have run": {
			guards: []guard{read}, out: lost(engine.Cut, engine.Unknown), before: fresh, step: again, after: used,
		},
		"a write that may have run": {guards: []guard{once, wholeTx}, out: lost(engine.Cut, engine.Unknown), before: fresh, why: mayHaveCommitted},
		"the budget is spent":       {guards: guarded, out: lost(engine.Cut, engine.NoEffect), why: exhausted},

		"a conflict": {
			guards: []guard{once, wholeTx}, out: rejected(engine.Conflict, engine.NoEffect), before: fresh, step: again, after: used,
		},
		"a conflict after a commit":    {guards: []guard{once, wholeTx}, out: rejected(engine.Conflict, engine.Unknown), before: fresh, why: mayHaveCommitted},
		"a conflict outside of either": {guards: []guard{unguarded, harmless, read}, out: rejected(engine.Conflict, engine.NoEffect), before: fresh},

		"a time limit":            {guards: guarded, out: lost(engine.TimedOut, engine.NoEffect), before: fresh, why: tooSlow},
		"a kill":                  {guards: guarded, out: stalled(on(Unchanged, engine.Killed)), before: fresh, why: killed},
		"a kill of all sessions":  {guards: guarded, out: on(Unchanged, engine.Killed), before: fresh, step: again, after: used},
		"a shutdown":              {guards: guarded, out: stalled(on(Gone, engine.Killed)), before: crashed, step: again, after: tries{left: 1, crashed: true}},
		"a kill at a switchover":  {guards: guarded, out: stalled(on(Unexplained, engine.Killed)), before: fresh, step: again, after: used},
		"a silent kill":           {guards: guarded, out: stalled(on(Unchanged, engine.HungUp)), before: fresh, step: again, after: suspect},
		"a kill on a slow server": {guards: guarded, out: stalled(on(Silent, engine.Killed)), before: fresh, step: again, after: suspect},
		"a second one there":      {guards: guarded, out: stalled(on(Silent, engine.HungUp)), before: suspect, why: killedTwice},
		"a second silent kill":    {guards: guarded, out: stalled(on(Unchanged, engine.HungUp)), before: suspect, why: killedTwice},
		"the network":             {guards: guarded, out: on(Unchanged, engine.HungUp), before: suspect, step: again, after: tries{left: 1, maybeKilled: true}},
		"a frozen host":           {guards: guarded, out: stalled(on(Gone, engine.Cut)), before: fresh, step: again, after: used},

		"its own crash":            {guards: guarded, out: on(Recovering, engine.HungUp), before: fresh, why: crashedServer},
		"another's crash":          {guards: guarded, out: on(Recovering, engine.Crashed), before: fresh, step: again, after: crashed},
		"a dead server":            {guards: guarded, out: on(Gone, engine.HungUp), before: fresh, step: again, after: crashed},
		"a second dead server":     {guards: guarded, out: on(Gone, engine.HungUp), before: crashed, why: crashedTwice},
		"a second crash of others": {guards: guarded, out: on(Unexplained, engine.Crashed), before: crashed, why: crashedTwice},
	} {
		if c.step != again {
			c.after = c.before
		}
		for _, g := range c.guards {
			step, after, why := decide(g, c.out, c.before)
			assert.Equal(t, []any{c.step, c.after, c.why}, []any{step, after, why}, "%s, under guard %d", name, g)
		}
	}
}

func TestTheServerIsAskedAboutWhereverItsFateCounts(t *testing.T) {
	for loss := engine.Cut; loss <= engine.Crashed; loss++ {
		for _, stalled := range []bool{false, true} {
			out := outcome{Outcome: engine.Outcome{Loss: loss}, stalled: stalled}
			verdicts := map[[2]any]bool{}
			for out.server = range Recovering + 1 {
				after, why := tries{left: 1}.after(out)
				verdicts[[2]any{after, why}] = true
			}
			assert.Equal(t, len(verdicts) > 1, needsFate(out), "loss %d, stalled %v", loss, stalled)
		}
	}
}

func TestGuardOf(t *testing.T) {
	batch := func(queries ...string) engine.Op {
		op := engine.Op{Kind: engine.Batch, Batch: &pgx.Batch{}}
		for _, query := range queries {
			op.Batch.Queue(query)
		}
		return op
	}
	policies := []Policy{{}, {RetryReads: true}, {ExactlyOnce: true}, {RetryReads: true, ExactlyOnce: true}}
	never, reads, writes := [4]guard{}, [4]guard{1: read, 3: read}, [4]guard{2: once, 3: once}
	for name, c := range map[string]struct {
		op   engine.Op
		want [4]guard
	}{
		"a ping":               {engine.Op{Kind: engine.Ping}, [4]guard{unguarded, harmless, harmless, harmless}},
		"a read":               {engine.Op{SQL: "select notify_by_email, f() from t"}, reads},
		"a read with a lock":   {engine.Op{SQL: "select pg_advisory_lock(1)"}, never},
		"a write":              {engine.Op{SQL: "with d as (delete from t returning *) table d"}, writes},
		"two writes":           {engine.Op{SQL: "delete from t; delete from u"}, never},
		"DDL":                  {engine.Op{SQL: "drop table t"}, never},
		"COPY":                 {engine.Op{Kind: engine.Copy}, never},
		"a batch of reads":     {batch("set local a = 1", "select 1", "select 2"), reads},
		"a batch with a write": {batch("select 1", "delete from t"), writes},
		"one that notifies":    {batch("select pg_notify('a', '')"), writes},
		"one with DDL":         {batch("delete from t", "drop table t"), never},
		"an empty one":         {batch(), never},
	} {
		c.op.ReadText(dsn.Postgres)
		for i, policy := range policies {
			assert.Equal(t, c.want[i], guardOf(&c.op, policy, false), "%s under %+v", name, policy)
			assert.Equal(t, unguarded, guardOf(&c.op, policy, true), "%s of a tied caller", name)
		}
	}
}
