package mysql

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/internal/engine"
)

func TestWhatAStateWaitsFor(t *testing.T) {
	// The first is on a server where nobody waits for a row or a replica, and the second where some do.
	for state, want := range map[string][2]engine.WaitKind{
		"User sleep":                             {engine.ForWork, engine.ForWork},
		"User lock":                              {engine.ForSessionLock, engine.ForSessionLock},
		"Waiting for table metadata lock":        {engine.ForLock, engine.ForLock},
		"Waiting for commit lock":                {engine.ForLock, engine.ForLock},
		"Waiting for table flush":                {engine.ForLock, engine.ForLock},
		"Waiting for semi-sync ACK from replica": {engine.ForStandby, engine.ForStandby},
		"waiting for handler commit":             {engine.ForWork, engine.ForStandby},
		"Updating":                               {engine.ForWork, engine.ForLock},
		"statistics":                             {engine.ForWork, engine.ForLock},
	} {
		assert.Equal(t, want, [2]engine.WaitKind{serverWaits{}.waitOf(state).Kind, serverWaits{true, true}.waitOf(state).Kind}, state)
	}
}
