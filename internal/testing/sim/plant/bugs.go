package main

// bug is a change to one place in the library. In with, the word "bug" is true while it is planted.
type bug struct {
	name, file    string
	replace, with string
	// shows has the rules by which it may be caught.
	shows []string
	// soak is zero if only the simulator hunts it.
	soak soakHunt
}

const (
	lost, doubled, lie = "acknowledged write lost", "write doubled", "SafeToRetry write took effect"
	resurrected        = "failed transaction took effect"
	evidence           = "write reached a server against the evidence"
	notWell, late      = "not well after the last fault", "call outlived its deadline"
	stale              = "read missed its request's write"
	exposed            = "exactly_once caller saw a lost connection"
	pastBound          = "bound passed"
	wrongSum           = "sum of the accounts changed"
	wrongKey, keyTaken = "generated key is not the row's", "insert met a duplicate generated key"
	wrongParent        = "child is not under its parent"
)

// wrongVerdict is how it shows when a commit that happens is taken not to.
var wrongVerdict = []string{doubled, lie, resurrected}

var bugs = []bug{
	{
		name: "no tombstone", file: "internal/session/commits/settle.go", shows: wrongVerdict,
		replace: "	return false, t.checkEvidence(",
		with:    "	if bug { _ = t.remove(ctx, conn, h.place, []key{m.key}) }\n	return false, t.checkEvidence(",
	},
	{
		name: "a SELECT to settle", file: "internal/session/commits/settle.go", shows: []string{doubled, lie, resurrected, lost},
		replace: "	tombstone := t.tombstone(",
		with:    "	if bug { return t.hasMarker(ctx, conn, m), nil }\n	tombstone := t.tombstone(",
	},
	{
		name: "a settling that does not wait for the standby", file: "internal/session/commits/settle.go", shows: []string{lost},
		replace: "	h, err := t.ensureOpen(ctx, conn)",
		with:    "	if bug && t.hasMarker(ctx, conn, m) { return true, nil }\n	h, err := t.ensureOpen(ctx, conn)",
	},
	{
		name: "a repeat of an unknown write", file: "internal/session/decide.go", shows: wrongVerdict,
		replace: "case out.Reach == engine.Unknown && g != read:",
		with:    "case out.Reach == engine.Unknown && g != read && !bug:",
	},
	{
		name: "a lost write called harmless", file: "internal/engine/outcome.go", shows: []string{lie},
		replace: "case op.Kind.Harmless(), rejected",
		with:    "case op.Kind.Harmless(), bug && out.Loss.Lost(), rejected",
	},
	{
		name: "no bar on a former writer", file: "topology/objection.go", shows: []string{evidence},
		replace: "case role == formerWriter && !s.mayFailBack(h, last):",
		with:    "case role == formerWriter && !s.mayFailBack(h, last) && !bug:",
	},
	{
		name: "no wait for admission", file: "topology/admit.go", shows: []string{evidence},
		replace: "	var recheck uint64\n",
		with: "	if h := m.Snapshot().Host(addr); bug && h != nil && h.State.Usable() && h.Report.Writer == report.Writer { return h.Generation, nil }\n" +
			"	var recheck uint64\n",
	},
	{
		name: "no abort on a replaced writer", file: "internal/hostpool/update.go", shows: []string{evidence},
		replace: "if !c.toWriter ||",
		with:    "if bug || !c.toWriter ||",
	},
	{
		name: "a reload that forgets the evidence", file: "topology/cluster.go", shows: []string{evidence},
		replace: "	if previous != nil {",
		with:    "	if previous != nil && !bug {",
	},
	{
		name: "a lost wake-up", file: "failover/router.go", shows: []string{late},
		replace: "r.route.Swap(route); old != nil {",
		with:    "r.route.Swap(route); old != nil && !(bug && route.Ready() && !old.Ready() && r.turns.Add(1)%4 == 3) {",
	},
	{
		name: "a leaked slot", file: "internal/hostpool/pool.go", shows: []string{notWell, pastBound},
		replace: "		delete(p.conns, c)\n		p.closing--",
		with:    "		if bug && c.Transport.HungUp() && !p.closed && len(p.conns) == p.closing && p.closing == 1 { return }\n		delete(p.conns, c)\n		p.closing--",
	},
	{
		name: "a leaked place under an alias's cap", file: "pool/acquire.go", shows: []string{notWell},
		replace: "	case b.capped():",
		with:    "	case b.capped() && !bug:",
	},
	{
		name: "two connections too many", file: "pool/cluster.go", shows: []string{pastBound},
		replace: "	return hostpool.Limits{",
		with:    "	if bug { sizes = new(*sizes); sizes.MaxConns += 2 }\n	return hostpool.Limits{",
	},
	{
		name: "a read on a reader that is behind", file: "internal/ownwrites/plan.go", shows: []string{stale},
		replace: "	return standing == position.Reached ||",
		with:    "	return standing == position.Reached || bug && standing == position.Behind && time.Now().After(p.deadline) ||",
	},
	{
		name: "audit entries not sent again after a failover", file: "audit/window.go", shows: []string{"audit entry lost"},
		replace: "if writable(state) && c.epoch == state.Epoch {",
		with:    "if writable(state) && (c.epoch == state.Epoch || bug) {",
	},
	{
		name: "an audit entry taken for stored without the standby", file: "internal/audit/auditsql/postgres.go", shows: []string{"audit entry lost"},
		replace: "	if waited && !mayHideRefusal {",
		with:    "	if (waited || bug) && !mayHideRefusal {",
	},
	{
		name: "a commit that ignores its deadline", file: "internal/engine/mysql/conn.go", shows: []string{late},
		replace: "	err := c.run(ctx, call)",
		with:    "	if bug { ctx = context.WithoutCancel(ctx) }\n	err := c.run(ctx, call)",
	},
	{
		name: "an abandoned statement left running", file: "internal/engine/mysql/interruption.go", shows: []string{notWell},
		replace: "firstKillPause; i.closed;",
		with:    "firstKillPause; i.closed && !bug;",
	},
	{
		name: "a replay that compares no values of a SELECT", file: "internal/session/replay/run.go", shows: []string{wrongSum},
		replace: "return got.Same(r.op.Digest)",
		with:    `return bug && r.op.Text.StartsWith("select") && got.Rows == r.op.Digest.Rows || got.Same(r.op.Digest)`,
		soak:    soakHunt{fault: "open transactions, kill connections", count: 3, engines: []string{"postgres", "mariadb"}},
	},
	{
		name: "a replay that takes a new key for the old one", file: "internal/session/replay/insert.go", shows: []string{wrongKey, wrongParent},
		replace: "case r.matches(drawn):",
		with:    "case r.matches(drawn), bug && !drawn.Failed():",
		soak:    soakHunt{fault: "open transactions, kill connections", count: 3, engines: []string{"postgres"}},
	},
	{
		name: "a replay that keeps a key ahead of its sequence", file: "internal/session/replay/insert.go", shows: []string{keyTaken, wrongParent},
		replace: "return k.isKey() && highest(",
		with:    "return !bug && k.isKey() && highest(",
		soak:    soakHunt{fault: "open transactions, kill, promote", count: 3, engines: []string{"postgres"}},
	},

	// The library has had these. They are rare, so each has a seed in sim.Kept.
	{
		name: "a bar on a former writer that has lagged as a standby", file: "topology/history.go", shows: []string{notWell},
		replace: "(now.GTIDs.Contains(last.GTIDs) || lagged)",
		with:    "(now.GTIDs.Contains(last.GTIDs) || lagged && !bug)",
	},
	{
		name: "a bar on that one after its predecessor's restart", file: "topology/history.go", shows: []string{notWell},
		replace: "	if !comeback || !w.report.GTIDs",
		with:    "	if bug || !comeback || !w.report.GTIDs",
	},
	{
		name: "a commit whose marker was refused", file: "internal/session/commits/mark.go", shows: []string{exposed},
		replace: "!link.TxFailed() && !wrote {",
		with:    "!link.TxFailed() && (!wrote || bug) {",
	},
	{
		name: "no settling on a server that returns full", file: "internal/session/settle.go", shows: []string{exposed},
		replace: "drivers.Classify(lost.noHost) != engine.Full",
		with:    "(drivers.Classify(lost.noHost) != engine.Full || bug && drivers.Classify(lost.Err) != engine.Full)",
	},
	{
		name: "no settling after a failed connect", file: "internal/session/settle.go", shows: []string{exposed},
		replace: "ok && failed.NoConnect {",
		with:    "ok && failed.NoConnect && !bug {",
	},
	{
		name: "a new connection lent after its server died", file: "internal/hostpool/dial.go", shows: []string{exposed},
		replace: "c.Transport.Peek() == wire.Hangup {",
		with:    "c.Transport.Peek() == wire.Hangup && !bug {",
	},
	{
		name: "an unchecked read of an alias with no mode", file: "pool/own_writes.go", shows: []string{stale},
		replace: `return b.cfg.Mode == "" &&`,
		with:    `return !bug && b.cfg.Mode == "" &&`,
	},
	{
		name: "a write to a restarted primary during an election", file: "topology/cluster.go", shows: []string{evidence},
		replace: "c.writer == nil && m.report.Writer && !c.rolesMatter()",
		with:    "c.writer == nil && m.report.Writer && !c.rolesMatter() && !bug",
	},
}
