package mysql

import (
	"testing"

	gomysql "github.com/go-sql-driver/mysql"
	"github.com/stretchr/testify/assert"

	"github.com/standfast-db/standfast/internal/engine"
)

func TestAnErrorDuringCommitIsALossUnlessALimitCausedIt(t *testing.T) {
	for message, want := range map[string]engine.Class{
		"Error while appending streaming replication fragment(provider status: Not connected to Primary Component)": engine.Lost,

		`Got error 6 "No such device or address" during COMMIT`: engine.Lost,
		"wsrep_max_ws_rows exceeded":                            engine.SQL,
	} {
		assert.Equal(t, want, new(Driver).Classify(&gomysql.MySQLError{Number: 1180, Message: message}), message)
	}
}
