package stall

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/hostpool"
)

func TestDiagnosisOfOneCall(t *testing.T) {
	calls := []hostpool.Hold{{Call: hostpool.Call{Sent: 1}, Holder: alias{name: "Orders"}, Session: 7, Activity: engine.Running}}
	leader := []engine.Wait{{Session: 7, Kind: engine.ForSessionLock}}
	hangs, cutOff := symptoms{maxConns: 10}, symptoms{maxConns: 10, cutOffSince: time.Now()}
	for name, tc := range map[string]struct {
		waits []engine.Wait
		ended []hostpool.Hold
		symptoms
		want Cause
	}{
		"that the server is not running":    {nil, nil, hangs, Unknown},
		"that has returned meanwhile":       {nil, calls, hangs, 0},
		"that is young, and on its way":     {nil, nil, cutOff, 0},
		"for a session lock":                {leader, nil, hangs, 0},
		"for one, with calls being cut off": {leader, nil, cutOff, Lock},
	} {
		var cause Cause
		if f, _ := diagnose(engine.Waits{Sessions: tc.waits}, nil, calls, tc.ended, tc.symptoms); f != nil {
			cause = f.Cause
		}
		assert.Equal(t, tc.want, cause, name)
	}
}
