package awsauth

import (
	"context"
	"net"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// slowLogin is the socket of a process that loses the processor in each write of a login.
type slowLogin struct{ net.Conn }

func (s slowLogin) Write(p []byte) (int, error) {
	n, err := s.Conn.Write(p)
	if isPassword := p[0] == 'p'; isPassword {
		time.Sleep(100 * time.Millisecond)
	}
	return n, err
}

func TestTheImitationLosesNoAnswerAfterASlowLogin(t *testing.T) {
	testdb.SkipIfShort(t)
	cluster, err := testdb.Start(t.Context(), dsn.Postgres, testdb.Options{})
	require.NoError(t, err)
	defer func() { assert.NoError(t, cluster.Close()) }()
	config, err := pgconn.ParseConfig(cluster.Nodes[0].DriverDSN())
	require.NoError(t, err)
	config.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, address)
		return slowLogin{conn}, err
	}
	server, err := takeOverLogin(config)
	require.NoError(t, err)
	defer server.Conn.Close()

	require.NoError(t, server.Conn.SetDeadline(time.Now().Add(patience/6)))
	client := pgproto3.NewFrontend(server.Conn, server.Conn)
	client.Send(&pgproto3.Query{String: ";"})
	require.NoError(t, client.Flush())
	answer, err := client.Receive()
	require.NoError(t, err)
	assert.IsType(t, &pgproto3.EmptyQueryResponse{}, answer)
}
