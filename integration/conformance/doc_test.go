// Package conformance keeps dbmodel true to real servers. Each case runs unchanged on both, through the
// library's own engine code. Where they differ, the real server is right.
package conformance

import (
	"testing"
	"testing/synctest"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// A case gets a primary and a synchronous standby. It leaves them so, since real ones serve the next case too.
var cases = []struct {
	name string
	run  func(*rig)
	// async gives the case a cluster of its own, whose commits wait for no standby.
	async bool
	// only, if not empty, is the one engine that the case is for.
	only dsn.Engine
}{
	{name: "commit and rollback", run: commitAndRollback},
	{name: "savepoints of one name", run: savepointsOfOneName},
	{name: "error in a transaction", run: errorInTransaction},
	{name: "row locks", run: rowLocks},
	{name: "deadlock", run: deadlock},
	{name: "generated keys", run: generatedKeys},
	{name: "chosen keys", run: chosenKeys},
	{name: "insert_id", run: insertID, only: dsn.MySQL},
	{name: "upserts", run: upserts},
	{name: "read-only", run: readOnly},
	{name: "client leaves", run: clientLeaves},
	{name: "interruption", run: interruption},
	{name: "markers", run: markers},
	{name: "positions", run: positions},
	{name: "commit waits", run: commitWaits},
	{name: "what sessions wait for", run: waits},
	{name: "audit duplicate waits", run: auditDuplicateWaits},
	{name: "freeze", run: freeze},
	{name: "last words", run: lastWords},
	{name: "crash while a commit waits", run: crashWhileCommitWaits},
	{name: "pooler", run: pooler, only: dsn.Postgres},
	{name: "promotion", run: promotion, async: true},
	{name: "keys after a promotion", run: keysAfterPromotion, async: true},
}

func TestConformance(t *testing.T) {
	for _, flavour := range []dbmodel.Flavour{dbmodel.Postgres, dbmodel.MariaDB, dbmodel.MySQL} {
		t.Run(string(flavour), func(t *testing.T) {
			t.Run("model", func(t *testing.T) { onModel(t, flavour) })
			if flavour == dbmodel.Postgres || flavour == h.Flavour(dbmodel.MariaDB, dbmodel.MySQL) {
				t.Run("real", func(t *testing.T) { onReal(t, flavour) })
			}
		})
	}
}

func onModel(t *testing.T, flavour dbmodel.Flavour) {
	for _, c := range cases {
		if c.only != "" && c.only != flavour.Engine() {
			continue
		}
		t.Run(c.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { c.run(newRig(t, flavour, startModel(t, flavour, !c.async))) })
		})
	}
}

func onReal(t *testing.T, flavour dbmodel.Flavour) {
	testdb.SkipIfShort(t)
	suite := h.Suite{Engine: flavour.Engine()}
	var cluster *testdb.Cluster
	for _, c := range cases {
		if c.only != "" && c.only != flavour.Engine() {
			continue
		}
		t.Run(c.name, func(sub *testing.T) {
			if cluster == nil || c.async {
				cluster = startReal(t, suite, !c.async)
			}
			defer func() {
				if sub.Failed() || c.async {
					cluster = nil
				}
			}()
			c.run(newRig(sub, flavour, useReal(sub, suite, cluster)))
		})
	}
}
