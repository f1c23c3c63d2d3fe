package main

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

func TestRowsAreComparedWithWhatTheCallerWasTold(t *testing.T) {
	order, item := Order{ID: 1, Name: "a"}, Item{ID: 7, OrderID: 1, Name: "a"}
	for name, c := range map[string]struct {
		told   answer
		orders []Order
		items  []Item
		want   findings
	}{
		"stored":                 {stored, []Order{order}, []Item{item}, findings{}},
		"rolled back":            {notStored, nil, nil, findings{}},
		"in doubt, and absent":   {inDoubt, nil, nil, findings{}},
		"in doubt, and stored":   {inDoubt, []Order{order}, []Item{item}, findings{storedInDoubt: 1}},
		"in doubt, and in part":  {inDoubt, []Order{order}, nil, findings{lost: 1}},
		"lost":                   {stored, nil, nil, findings{lost: 1}},
		"item overwritten":       {stored, []Order{order}, []Item{{ID: 7, OrderID: 1, Name: "b"}}, findings{lost: 1}},
		"order twice":            {stored, []Order{order, {ID: 2, Name: "a"}}, []Item{item}, findings{doubled: 1}},
		"item twice":             {stored, []Order{order}, []Item{item, {ID: 8, OrderID: 1, Name: "a"}}, findings{doubled: 1}},
		"another order key":      {stored, []Order{{ID: 2, Name: "a"}}, []Item{{ID: 7, OrderID: 2, Name: "a"}}, findings{wrongKey: 1}},
		"another item key":       {stored, []Order{order}, []Item{{ID: 8, OrderID: 1, Name: "a"}}, findings{wrongKey: 1}},
		"item in another order":  {stored, []Order{order}, []Item{{ID: 7, OrderID: 2, Name: "a"}}, findings{wrongKey: 1}},
		"rolled back, but there": {notStored, []Order{order}, nil, findings{denied: 1}},
	} {
		got := verify([]call{{name: "a", told: c.told, orderID: 1, itemID: 7}}, c.orders, c.items)
		isViolation := c.want.wrongKey+c.want.lost+c.want.doubled+c.want.denied > 0
		assert.Equal(t, isViolation, got.first != "", name)
		got.first = ""
		assert.Equal(t, c.want, got, name)
	}
}

func TestOnlyStandfastsErrorsAreCertain(t *testing.T) {
	ours, plain := contenders[withReplay], contenders[plainDriver]
	assert.Equal(t, stored, ours.meaningOf(nil))
	assert.Equal(t, notStored, ours.meaningOf(fmt.Errorf("insert: %w", failover.ErrRolledBack)))
	assert.Equal(t, notStored, ours.meaningOf(errors.New("duplicate key")))
	assert.Equal(t, inDoubt, ours.meaningOf(failover.ErrTxUnknown))
	assert.Equal(t, inDoubt, ours.meaningOf(context.DeadlineExceeded))
	assert.Equal(t, inDoubt, plain.meaningOf(errors.New("unexpected EOF")))
}

func TestOnlyStandfastsViolationsFailTheRun(t *testing.T) {
	violationBy := func(c int) []trial {
		return []trial{{results: []result{{contender: contenders[c], findings: findings{lost: 1, first: "call-1 has lost a row"}}}}}
	}
	assert.NoError(t, verdict(violationBy(plainDriver)))
	assert.ErrorContains(t, verdict(violationBy(withOnce)), "call-1 has lost a row")
	assert.ErrorContains(t, verdict(violationBy(withReplay)), "call-1 has lost a row")
}

func TestAReplyIsCutAtItsStartAndCountedByItsConnection(t *testing.T) {
	choice := false
	k := newCutter(1, func() bool { return choice })
	request := func(conn int, text string) {
		assert.Equal(t, testdb.Pass, k.see(testdb.Chunk{Conn: conn, ToServer: true, Data: []byte(text)}))
	}
	reply := func(conn int) testdb.Verdict { return k.see(testdb.Chunk{Conn: conn}) }

	request(1, "START TRANSACTION")
	assert.Equal(t, testdb.Pass, reply(1))
	choice = true
	assert.Equal(t, testdb.Pass, reply(1), "the rest of a reply is no new chance")
	request(2, "a login")
	assert.Equal(t, testdb.Cut, reply(2))
	request(1, "INSERT")
	assert.Equal(t, testdb.Cut, reply(1))
	request(3, "begin")
	assert.Equal(t, testdb.Pass, reply(3), "the limit is reached")

	cuts, otherCuts := k.counts()
	assert.Equal(t, 1, cuts)
	assert.Equal(t, 1, otherCuts)
}

func TestTargetsAreMetUpToTheirLimits(t *testing.T) {
	met := func(table func([]trial) [][]string, onceFailed, replayFailed int) string {
		var results []result
		for i, failed := range []int{plainDriver: 0, withOnce: onceFailed, withReplay: replayFailed} {
			results = append(results, result{contender: contenders[i], faults: 100, failures: map[string]int{"lost": failed}})
		}
		rows := table([]trial{{results: results}})
		last := rows[len(rows)-1]
		return last[len(last)-1]
	}
	assert.Equal(t, "yes", met(repliesTable, 50, 2))
	assert.Equal(t, "**no**", met(repliesTable, 50, 3))
	assert.Equal(t, "yes", met(failoversTable, 50, 5))
	assert.Equal(t, "**no**", met(failoversTable, 50, 6))
	assert.Equal(t, "**no**", met(failoversTable, 0, 0), "a run in which nothing failed shows nothing")
}
