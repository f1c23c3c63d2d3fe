package session

import (
	"errors"
	"io"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/failover"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool/waitqueue"
)

func TestAfterWhichFailuresSettlingGoesOn(t *testing.T) {
	for _, c := range []struct {
		failure engine.Outcome
		goesOn  bool
	}{
		{engine.Outcome{Err: io.EOF, Loss: engine.Cut}, true},
		{engine.Outcome{Err: errors.Join(io.EOF, failover.ErrFailed), Loss: engine.Cut}, false},
		{engine.Outcome{Err: engine.ErrNotReplicated}, true},
		{engine.Outcome{Err: waitqueue.ErrBusy}, true},
		{engine.Outcome{Err: assert.AnError}, false},
	} {
		assert.Equal(t, c.goesOn, mayPass(outcome{Outcome: c.failure}), c.failure.Err)
	}
}
