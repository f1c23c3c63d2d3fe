package main

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"sync"

	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// oneReplyIn is the rarity of a lost reply.
const oneReplyIn = 60

// loseReplies runs each contender through a proxy of its own, until that has cut enough connections.
func loseReplies(ctx context.Context, p plan, e engine) (_ []result, err error) {
	cluster, err := testdb.Start(ctx, e.kind, testdb.Options{})
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, cluster.Close()) }()
	results, errs := make([]result, len(contenders)), make([]error, len(contenders))
	var wg sync.WaitGroup
	for i, c := range contenders {
		wg.Go(func() { results[i], errs[i] = c.loseReplies(ctx, p, e, cluster) })
	}
	wg.Wait()
	return results, errors.Join(errs...)
}

func (c contender) loseReplies(ctx context.Context, p plan, e engine, cluster *testdb.Cluster) (_ result, err error) {
	node := cluster.Nodes[0]
	proxy, err := testdb.NewProxy(node.Addr)
	if err != nil {
		return result{}, err
	}
	defer proxy.Close()
	cl, err := c.open(ctx, e, cluster, proxy.Addr)
	if err != nil {
		return result{}, err
	}
	defer func() { err = errors.Join(err, cl.close()) }()
	l := startLoad(ctx, p.callers, cl)
	defer l.stop()
	if err := l.awaitProgress(ctx); err != nil {
		return result{}, err
	}

	// At random: a fixed period would keep hitting the same step of a transaction.
	k := newCutter(p.cuts, func() bool { return rand.N(oneReplyIn) == 0 })
	proxy.Intercept(k.see)
	for cuts := 0; cuts < p.cuts; cuts, _ = k.counts() {
		if err := l.awaitProgress(ctx); err != nil {
			return result{}, err
		}
	}
	l.stop()
	r, err := cl.result(ctx, node, p.cuts)
	_, r.otherCuts = k.counts()
	return r, err
}

// cutter closes a connection in place of a reply, when the server has acted on the request.
//
// It spares no reply: those to logins, probes and the pool's own recovery are lost too. But failures
// are divided only by the cuts on connections that have begun a transaction, as few others meet a caller.
type cutter struct {
	limit  int
	chosen func() bool

	mu sync.Mutex // guards the fields below
	// asked has the connections that wait for a reply, and atWork those that have begun a transaction.
	asked, atWork   map[int]bool
	cuts, otherCuts int
}

// newCutter returns one that asks chosen for each reply, and stops after limit cuts of connections at work.
func newCutter(limit int, chosen func() bool) *cutter {
	return &cutter{limit: limit, chosen: chosen, asked: map[int]bool{}, atWork: map[int]bool{}}
}

// see is for [testdb.Proxy.Intercept].
func (k *cutter) see(chunk testdb.Chunk) testdb.Verdict {
	k.mu.Lock()
	defer k.mu.Unlock()
	if chunk.ToServer {
		k.asked[chunk.Conn] = true
		k.atWork[chunk.Conn] = k.atWork[chunk.Conn] || beginsTransaction(chunk.Data)
		return testdb.Pass
	}
	startsReply := k.asked[chunk.Conn]
	k.asked[chunk.Conn] = false
	if !startsReply || k.cuts == k.limit || !k.chosen() {
		return testdb.Pass
	}
	if k.atWork[chunk.Conn] {
		k.cuts++
	} else {
		k.otherCuts++
	}
	return testdb.Cut
}

func beginsTransaction(request []byte) bool {
	request = bytes.ToLower(request)
	return bytes.Contains(request, []byte("begin")) || bytes.Contains(request, []byte("start transaction"))
}

func (k *cutter) counts() (cuts, otherCuts int) {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.cuts, k.otherCuts
}
