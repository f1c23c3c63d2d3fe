package sim

import (
	"fmt"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/testing/dbmodel"
	"github.com/standfast-db/standfast/internal/testing/workload"
)

// pair is a primary that is replaced.
type pair struct {
	*evidence
	former, heir *dbmodel.Node
}

// use has a caller learn of a write on n.
func (p pair) use(n *dbmodel.Node) {
	id := len(p.log.byWrite)
	p.log.add(commit{tenure: p.of(n).tenure, writes: []int{id}})
	p.ended(workload.Call{Write: id, Alias: fastOnce, Began: time.Now()})
	time.Sleep(time.Millisecond)
}

func TestWhatCountsAsEvidenceAgainstAFormerPrimary(t *testing.T) {
	promoted := func(p pair) { p.use(p.former); p.promoted(p.heir, nil) }
	succeeded := func(p pair) { promoted(p); p.use(p.heir) }
	probed := func(p pair) { promoted(p); time.Sleep(time.Minute) }
	restarted := func(p pair) { promoted(p); p.started(p.former, 0) }
	for _, c := range []struct {
		name    string
		flavour dbmodel.Flavour
		shape   shape
		story   func(pair)
		want    string
	}{
		{"a promotion that nothing has shown", dbmodel.Postgres, listOfIPs, promoted, ""},
		{"a write on the successor", dbmodel.Postgres, listOfIPs, succeeded, "had written to its successor"},
		{"the same without timelines", dbmodel.MariaDB, listOfIPs, succeeded, "had written to its successor"},
		{"the same behind a balancer", dbmodel.Postgres, balancer, succeeded, "had written to its successor"},
		{"the same behind a pooler", dbmodel.Postgres, pooler, succeeded, ""},
		{"the same behind a balancer, without timelines", dbmodel.MariaDB, balancer, succeeded, ""},
		{"the time of a probe", dbmodel.Postgres, listOfIPs, probed, "a higher timeline"},
		{"the same without timelines", dbmodel.MariaDB, listOfIPs, probed, ""},
		{"a restart", dbmodel.Postgres, listOfIPs, restarted, "had restarted"},
		{"a restart, where the successor cannot be asked", dbmodel.Postgres, movingName, restarted, ""},
		{"a restart, with the successor out of reach", dbmodel.Postgres, listOfIPs, func(p pair) { p.troubles(p.heir); restarted(p) }, ""},
		{"a primary that the pool never had, without timelines", dbmodel.MySQL, listOfIPs, func(p pair) { p.promoted(p.heir, nil); p.use(p.heir) }, ""},
	} {
		t.Run(c.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p := pair{newEvidence(&plan{flavour: c.flavour, shape: c.shape}, &history{}), &dbmodel.Node{Name: "db1"}, &dbmodel.Node{Name: "db2"}}
				c.story(p)
				time.Sleep(time.Millisecond)
				assert.Empty(t, p.against(p.heir, time.Now()))
				if why := p.against(p.former, time.Now()); c.want == "" {
					assert.Empty(t, why)
				} else {
					assert.Contains(t, why, c.want)
				}
			})
		})
	}
}

func TestOnlyATombstoneForTheWritesOwnMarkerExcusesIt(t *testing.T) {
	e := newEvidence(&plan{}, &history{})
	for id, tombstone := range []commit{
		{tenure: 0, onFormer: true, tombstones: []string{"0"}},
		{tenure: 0, onFormer: true, tombstones: []string{"another"}},
		{tenure: 1, onFormer: true, tombstones: []string{"2"}},
		{tenure: 2, tombstones: []string{"3"}},
	} {
		e.log.add(commit{tenure: 1, writes: []int{id}, markers: []string{strconv.Itoa(id)}})
		e.log.add(tombstone)
		assert.Equal(t, id == 0, e.wasSettledByFormer(id), id)
	}
}

func TestAsynchronousReplicationExcusesNoLie(t *testing.T) {
	e := newEvidence(&plan{}, &history{})
	e.log.add(commit{writes: []int{1}, markers: []string{"lost"}})
	e.log.add(commit{writes: []int{2}, markers: []string{"denied"}})
	e.log.add(commit{tombstones: []string{"denied"}})
	e.log.add(commit{writes: []int{3}, markers: []string{"found elsewhere"}})
	e.log.add(commit{tombstones: []string{"found elsewhere"}})
	e.log.add(commit{markers: []string{"found elsewhere"}})
	for write, want := range map[int]bool{1: true, 2: false, 3: true} {
		e.ended(workload.Call{Write: write})
		assert.Equal(t, want, e.wasUnconfirmed(write), write)
	}
}

func TestServerThatRefusesAReplayIsExcusedOnlyByItsFault(t *testing.T) {
	for _, c := range []struct {
		cause string
		fault happening
		want  excuse
	}{
		{"Error 1040 (HY000): too many connections", full, serverFull},
		{"FATAL: too many connections (SQLSTATE 53300)", full, serverFull},
		{"Error 1290 (HY000): the server is running with the --read-only option", reopened, serverReadOnly},
		{"ERROR: cannot write in a read-only transaction (SQLSTATE 25006)", reopened, serverReadOnly},
		{"anything else", full, ""},
	} {
		p := &plan{shape: listOfIPs}
		w := &world{plan: p, evidence: newEvidence(p, &history{})}
		call := workload.Call{Began: time.Now(), Err: fmt.Errorf("%w; it could not be run again: %s", failover.ErrRolledBack, c.cause)}
		v := violation{workload.Violation{Rule: workload.Exposed, Call: call}, call.Began.Add(wholeRun)}
		assert.Empty(t, w.excuseFor(v), c.cause)
		w.evidence.begin(c.fault)
		assert.Equal(t, c.want, w.excuseFor(v), c.cause)
	}
}
