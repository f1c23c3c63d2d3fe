package main

import (
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

func TestALoginCountsOnceAndACancelIsNone(t *testing.T) {
	login, err := (&pgproto3.StartupMessage{ProtocolVersion: pgproto3.ProtocolVersionNumber}).Encode(nil)
	require.NoError(t, err)
	cancel, err := (&pgproto3.CancelRequest{ProcessID: 7, SecretKey: []byte("four")}).Encode(nil)
	require.NoError(t, err)
	c := newLoginCounter(dsn.Postgres)
	for _, chunk := range []testdb.Chunk{
		{Conn: 1, ToServer: true, Data: login},
		{Conn: 1, ToServer: true, Data: []byte("a query")},
		{Conn: 2, ToServer: true, Data: cancel},
		{Conn: 3, Data: []byte("only the server speaks")},
		{Conn: 4, ToServer: true, Data: login},
	} {
		assert.Equal(t, testdb.Pass, c.see(chunk))
	}
	logins, cancels := c.counts()
	assert.Equal(t, 2, logins)
	assert.Equal(t, 1, cancels)
}

func TestTargetsAreMetUpToTheirLimits(t *testing.T) {
	postgres, mariadb := engines[0], engines[1]
	assert.Empty(t, floodResult{trial: trial{logins: 16}, share: 0.95}.misses())
	assert.Equal(t, []string{"answered", "opened"}, floodResult{trial: trial{logins: 17}, share: 0.949}.misses())

	inTime, late := []time.Duration{0, 50 * time.Millisecond}, []time.Duration{0, 51 * time.Millisecond}
	assert.Empty(t, lockResult{trial: trial{engine: postgres, loginsUnderLoad: 8}, peak: 8, lateness: inTime}.misses())
	assert.Empty(t, lockResult{trial: trial{engine: mariadb, loginsUnderLoad: 120}, peak: 8, lateness: inTime}.misses())
	assert.Equal(t, []string{"running", "applied", "opened", "late"},
		lockResult{trial: trial{engine: postgres, loginsUnderLoad: 9}, peak: 9, applied: 1, lateness: late}.misses())
}
