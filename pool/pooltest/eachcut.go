package pooltest

import (
	"database/sql"
	"testing"
)

// EachCut runs test once undisturbed, and then once for each request and each reply that it has
// caused, with that one lost and its connection broken. Each run is a subtest, with a pool of its own:
//
//	undisturbed
//	01_Exec_request
//	01_Exec_reply
//	02_Commit_request
//	02_Commit_reply
//
// url is a connection string as for the driver "standfast", with any options. db is closed after
// each run and its cleanups, and stdlib.Registry leads from it to the native pgx view.
//
// A lost request never reaches the server. A reply is lost after the server has done the work.
// The pool's own logins, probes, pings and upkeep are left alone, and so is the test's cleanup.
//
// Any call on db may be the one that is cut, so set up and check the rows through another connection.
// test must make the same calls in each run up to the cut, and must not call t.Parallel. A run fails
// if its cut never comes, or if it leaves a connection in use. If the first run fails, no other follows.
//
// The first run is needed to find the cuts. If the flag -run or -skip leaves it out, it runs on t
// itself, and its cleanups then come after all the others.
func EachCut(t *testing.T, url string, test func(t *testing.T, db *sql.DB)) {
	t.Helper()
	cfg, err := configOf(url)
	if err != nil {
		t.Fatalf("pooltest: %v", err)
	}
	var cuts []cut
	first := func(t *testing.T) {
		t.Helper()
		tape := new(tape)
		tape.record(t, open(t, cfg, tape), test)
		if cuts = tape.cuts(); len(cuts) == 0 {
			t.Error("pooltest: the function has sent nothing through db, so there is nothing to cut")
		}
	}
	if !runFirst(t, first) {
		return
	}
	for _, planned := range cuts {
		t.Run(planned.name, func(t *testing.T) {
			t.Helper()
			t.Logf("pooltest: this run loses %v", &planned)
			tape := &tape{planned: planned}
			tape.record(t, open(t, cfg, tape), test)
			if !tape.cutWasMade() {
				t.Errorf("pooltest: %v never came, so its loss was not tested; the function must make the same calls in each run", &planned)
			}
		})
	}
}

// runFirst reports whether the undisturbed run has passed.
func runFirst(t *testing.T, run func(*testing.T)) (passed bool) {
	t.Helper()
	selected, ended := false, make(chan struct{})
	passed = t.Run("undisturbed", func(t *testing.T) {
		t.Helper()
		selected = true
		defer close(ended)
		run(t)
	})
	if !selected {
		failedBefore := t.Failed()
		run(t)
		return failedBefore || !t.Failed()
	}
	select {
	case <-ended:
		return passed
	default:
		t.Error("pooltest: the function must not call t.Parallel, as the cuts are known only when its first run has ended")
		return false
	}
}
