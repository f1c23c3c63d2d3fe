package wire_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/wire"
)

func TestPeekSeesAHangupBehindTheLastWords(t *testing.T) {
	transport, _, server := overLoopback(t)
	_, err := server.Write([]byte("goodbye"))
	require.NoError(t, err)
	awaitPeek(t, transport, wire.Data)
	require.NoError(t, server.Close())
	awaitPeek(t, transport, wire.Hangup)
}
