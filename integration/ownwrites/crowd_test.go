package ownwrites

import (
	"bytes"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// slowQuestions delays the queries for a standby's position, as a distant network would, and counts them.
type slowQuestions struct {
	mu                          sync.Mutex
	total, underWay, mostAtOnce int
}

func (q *slowQuestions) intercept(c testdb.Chunk) testdb.Verdict {
	if bytes.Contains(c.Data, []byte("replay_lsn() -")) {
		q.mu.Lock()
		q.total, q.underWay = q.total+1, q.underWay+1
		q.mostAtOnce = max(q.mostAtOnce, q.underWay)
		q.mu.Unlock()
		time.Sleep(5 * time.Millisecond)
		q.mu.Lock()
		q.underWay--
		q.mu.Unlock()
	}
	return testdb.Pass
}

func (q *slowQuestions) counts() (total, mostAtOnce int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.total, q.mostAtOnce
}

func TestWaitingReadsShareOnePoll(t *testing.T) {
	t.Parallel()
	const reads = 1000
	r := start(t, onPgx, testdb.Options{Nodes: 2})
	proxy := h.Proxy(t, r.Nodes[1])
	svc := r.serve(t, longWait, alias.Pool{URL: r.URLFor(r.Nodes[0].Addr, proxy.Addr) + "?sslmode=disable", AcquireTimeout: h.Patience})
	r.each(t, pauseApply, 1)
	request, id := r.wrote(t, svc)
	mark := bookmarkOf(request, t)

	var wg sync.WaitGroup
	defer wg.Wait()
	defer r.each(t, resumeApply, 1)
	for range reads {
		wg.Go(func() {
			ctx, err := pool.ReadAfter(t.Context(), mark)
			assert.NoError(t, err)
			found, node, err := r.read(ctx, svc.View("Strict"), id)
			assert.NoError(t, err)
			assert.True(t, found)
			assert.Equal(t, 1, node)
		})
	}
	h.Eventually(t, "all wait at once", func() bool { return svc.HeldBack("Strict") == reads })

	var questions slowQuestions
	proxy.Intercept(questions.intercept)
	h.Eventually(t, "the standby is polled", func() bool { total, _ := questions.counts(); return total >= 30 })
	_, mostAtOnce := questions.counts()
	assert.Equal(t, 1, mostAtOnce, "queries for the position that were under way at once")
}
