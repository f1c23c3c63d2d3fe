package sim

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/workload"
)

// staged plays one fault on a synchronous pair, and returns the result with the rules that it has broken.
func staged(t *testing.T, play func(actor)) (r result, broken []workload.Rule, text string) {
	p := &plan{
		seed: 7, flavour: dbmodel.Postgres, shape: listOfIPs, nodes: 2, sync: true, modes: true, latency: time.Millisecond,
		pool:  alias.Pool{MaxConns: 6},
		steps: []step{{after: 3 * time.Second, fault: &fault{name: "staged", play: func(a actor) bool { play(a); return true }}}},
	}
	synctest.Test(t, func(t *testing.T) {
		h := &history{}
		r = run(t, p, h, false)
		for _, v := range r.violations {
			broken, text = append(broken, v.Rule), r.describe(p, h)
		}
	})
	return r, broken, text
}

// loseCommits fails over to a standby that lacks the last two seconds.
func loseCommits(a actor) {
	former := a.primary
	defer a.standbys()[0].PauseReplication()()
	a.sleep(2 * time.Second)
	mend := a.suffer(crash, former)
	a.promote()
	a.rejoin(former)
	mend()
}

func TestLostWritesFailARun(t *testing.T) {
	r, broken, text := staged(t, func(a actor) {
		a.primary.SetSync(false) // the checks are not told
		loseCommits(a)
	})
	assert.Contains(t, broken, workload.Lost)
	assert.Contains(t, broken, workload.AuditLost)
	assert.Zero(t, r.excused[notReplicated.of(workload.Lost)])
	assert.Regexp(t, `^seed 7: `, text)
	assert.Contains(t, text, "db1 commits write")
}

func TestWritesThatNoStandbyHadToConfirmAreExcused(t *testing.T) {
	r, broken, _ := staged(t, func(a actor) {
		a.unfence(a.primary)
		loseCommits(a)
	})
	assert.Empty(t, broken)
	assert.Positive(t, r.excused[notReplicated.of(workload.Lost)])
}

func TestDoubledWriteFailsARun(t *testing.T) {
	_, broken, _ := staged(t, func(a actor) {
		a.primary.Exec("insert into " + workload.WritesTable + " (id, part) values (0, 0), (0, 0), (1, 0), (1, 0), (2, 0), (2, 0), (3, 0), (3, 0)")
	})
	assert.Contains(t, broken, workload.Doubled)
}

func TestRunThatDoesNotRecoverFails(t *testing.T) {
	_, broken, text := staged(t, func(a actor) { a.primary.SetReadOnly(true) })
	assert.Contains(t, broken, notWell)
	assert.Contains(t, text, "the primary is db1")
}

func TestConnectionThatIsNotGivenBackFailsARun(t *testing.T) {
	_, _, text := staged(t, func(a actor) {
		db, err := a.load.Registry().Get(workload.Patient)
		require.NoError(t, err)
		conn, err := db.Conn(context.Background())
		require.NoError(t, err)
		time.AfterFunc(recoveryLimit+10*time.Second, func() { conn.Close() }) // after the check
	})
	assert.Contains(t, text, "gets only 5 of 6 connections")
}
