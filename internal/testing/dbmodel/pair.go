package dbmodel

import (
	"context"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/standfast-db/standfast/internal/testing/simnet"
)

// PairURL names both nodes of a [Pair].
const PairURL = "postgres://app@127.0.0.1:5432,127.0.0.2:5432/shop?sslmode=disable"

// Pair is a PostgreSQL primary and a standby that is never behind, for tests that script their faults.
// Nothing takes time on it. It has the table items, and package modelpool opens a pool on it.
type Pair struct {
	*Cluster
	writer *Node
}

// NewPair starts one. The test fails if a scripted fault has not happened by its end.
func NewPair(t testing.TB) *Pair {
	c := Start(t, Options{Flavour: Postgres, Network: simnet.New(func() time.Duration { return 0 }), Nodes: 2})
	c.script.logs, c.synchronousCommit = true, "remote_apply"
	c.Nodes[0].Exec(itemsDDL)
	t.Cleanup(func() {
		for _, f := range read(c, func() []scriptedFault { return c.script.faults }) {
			t.Errorf("dbmodel: no statement has begun with %q", f.prefix)
		}
	})
	return &Pair{c, c.Nodes[0]}
}

// Dial is for pool.WithDialer. The pool cannot peek at its sockets, so it sends on one that has been closed.
func (p *Pair) Dial(ctx context.Context, network, address string) (net.Conn, error) {
	socket, err := p.opts.Network.Dial(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return struct{ net.Conn }{socket}, nil
}

func (p *Pair) primary() *Node { return read(p.Cluster, func() *Node { return p.writer }) }

// Down stops the writer. Its connections close, and it refuses new ones.
func (p *Pair) Down() { p.primary().Kill() }

// Up starts the writer again.
func (p *Pair) Up() { p.primary().Start(0) }

// Promote makes the standby the writer. The former one goes on running unless it is Down, as a standby.
func (p *Pair) Promote() {
	p.change(func() {
		former := p.writer
		p.writer = p.Nodes[1]
		p.writer.promote()
		former.standby, former.source = true, p.writer
	})
}

// FailOver is Down and Promote.
func (p *Pair) FailOver() {
	p.Down()
	p.Promote()
}

// SetReadOnly has the writer refuse or accept writes.
func (p *Pair) SetReadOnly(on bool) { p.primary().SetReadOnly(on) }

// Sessions counts those on the writer, and those of them that have a transaction open.
func (p *Pair) Sessions() (all, inTx int) {
	count := p.primary().Sessions("")
	return count.All, count.InTx
}

// Exec runs and commits a statement as another client of the writer. It meets no fault and is not logged.
func (p *Pair) Exec(statement string) { p.primary().Exec(statement) }

// rowsOf is committedRows of the writer.
func (p *Pair) rowsOf(name string) (rows []row, exists bool) {
	p.change(func() { rows, exists = p.writer.committedRows(name) })
	return rows, exists
}

// Items returns the ids of the committed items, in the order of their inserts.
func (p *Pair) Items() (ids []int64) {
	rows, _ := p.rowsOf("items")
	for _, r := range rows {
		ids = append(ids, integer(r[1]))
	}
	return ids
}

// HeaderKey is that of the commit table's header row.
const HeaderKey = "00000000000000000000000000000000"

const commitTable = "standfast_commits"

// CommitRow is a row of the commit table. Only the header has the last three fields.
type CommitRow struct {
	Applied     bool
	Asked       int
	Format      int64
	TableID     string
	SweptBefore int64
}

// CommitRows returns the committed rows by their keys in hex digits, or nil if there is no commit table.
func (p *Pair) CommitRows() map[string]CommitRow {
	rows, exists := p.rowsOf(commitTable)
	if !exists {
		return nil
	}
	byKey := map[string]CommitRow{}
	for _, r := range rows {
		byKey[r[0]] = CommitRow{r[1] == "1", int(integer(r[2])), integer(r[3]), r[4], integer(r[5])}
	}
	return byKey
}

// PutCommitRow writes a row as another process would. The table must exist.
func (p *Pair) PutCommitRow(key string, r CommitRow) {
	values := row{key, pick(r.Applied, "1", "0"), decimal(r.Asked), decimal(r.Format), r.TableID, decimal(r.SweptBefore)}
	p.change(func() {
		n := p.writer
		n.show(n.append([]change{{schema: n.data[commitTable].schema, row: values}}))
	})
}

// On gives the next statements that start with prefix one fault each. prefix is written as in [Pair.Log].
func (p *Pair) On(prefix string, faults ...Fault) {
	p.change(func() {
		for _, f := range faults {
			p.script.faults = append(p.script.faults, scriptedFault{prefix, f})
		}
	})
}

// Log returns the statements that have begun to run and start with prefix, in lower case and with
// single spaces. A Parse message is logged as "prepare " and its statement, and a login as "login".
func (p *Pair) Log(prefix string) []string {
	all := read(p.Cluster, func() []string { return slices.Clone(p.script.log) })
	if all = slices.DeleteFunc(all, func(statement string) bool { return !strings.HasPrefix(statement, prefix) }); len(all) == 0 {
		return nil
	}
	return all
}

// Ran counts what Log returns.
func (p *Pair) Ran(prefix string) int { return len(p.Log(prefix)) }
