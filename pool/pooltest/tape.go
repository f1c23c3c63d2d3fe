package pooltest

import (
	"database/sql"
	"fmt"
	"strconv"
	"sync"
	"testing"
)

// leg is one half of a round trip.
type leg string

const (
	requestLeg leg = "request"
	replyLeg   leg = "reply"
)

// requestID finds a request again in a later run. Unlike a plain number it does not shift if
// other code sends more or less, or in another order.
type requestID struct {
	origin
	// earlier counts the requests that the same code has sent before.
	earlier int
}

// request is one that the tested function has caused.
type request struct {
	id requestID
	// answered stays false for one that has no reply, as when MySQL is told to close a statement.
	answered bool
}

// cut is the loss of one leg of a request. The zero cut loses nothing.
type cut struct {
	id   requestID
	leg  leg
	name string
}

func (c *cut) String() string { return fmt.Sprintf("the %s of %s at %s", c.leg, c.id.call, c.id.place) }

// tape records the requests of one run, and says when its cut is due. It is safe for concurrent use.
type tape struct {
	planned cut

	mu        sync.Mutex // guards the fields below, and those of the requests
	recording bool
	requests  []*request
	sentFrom  map[origin]int
	made      bool
}

// record has the requests counted that are sent while test runs.
func (t *tape) record(run *testing.T, db *sql.DB, test func(*testing.T, *sql.DB)) {
	set := func(recording bool) {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.recording = recording
	}
	t.sentFrom = map[origin]int{}
	set(true)
	defer set(false)
	test(run, db)
}

// noteRequest returns nil for a write that does not count. lose is the leg to lose, or empty.
func (t *tape) noteRequest(from *stack) (_ *request, lose leg) {
	origin, counts := from.origin()
	t.mu.Lock()
	defer t.mu.Unlock()
	if !counts || !t.recording {
		return nil, ""
	}
	r := &request{id: requestID{origin, t.sentFrom[origin]}}
	t.sentFrom[origin]++
	t.requests = append(t.requests, r)
	if r.id != t.planned.id {
		return r, ""
	}
	t.made = t.planned.leg == requestLeg
	return r, t.planned.leg
}

// noteReply is told that the server has begun to answer r.
func (t *tape) noteReply(r *request) {
	t.mu.Lock()
	defer t.mu.Unlock()
	r.answered = true
	t.made = t.made || r.id == t.planned.id
}

// cutWasMade reports whether the planned request or reply has come, and so has been lost.
func (t *tape) cutWasMade() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.made
}

// cuts returns one for each request and reply on the tape, in their order.
func (t *tape) cuts() (all []cut) {
	t.mu.Lock()
	defer t.mu.Unlock()
	digits := max(2, len(strconv.Itoa(len(t.requests)))) // so that -run 02_ does not select 102_ too
	for i, r := range t.requests {
		name := fmt.Sprintf("%0*d_%s_", digits, i+1, r.id.call)
		all = append(all, cut{r.id, requestLeg, name + string(requestLeg)})
		if r.answered {
			all = append(all, cut{r.id, replyLeg, name + string(replyLeg)})
		}
	}
	return all
}
