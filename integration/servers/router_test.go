package servers

import (
	"encoding/binary"
	"strings"
	"testing"

	gomysql "github.com/go-sql-driver/mysql"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/failfast"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/mysql"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// errorInPlaceOf has a proxy send an error for each reply that begins with the given sequence number.
func errorInPlaceOf(sequence byte, number uint16, text string) func(testdb.Chunk) testdb.Verdict {
	return func(chunk testdb.Chunk) testdb.Verdict {
		const place = 3
		if chunk.ToServer || len(chunk.Data) <= place || chunk.Data[place] != sequence {
			return testdb.Pass
		}
		reply := packet(append(binary.LittleEndian.AppendUint16([]byte{0xff}, number), text...))
		reply[place] = sequence
		return testdb.Replace(reply)
	}
}

func TestRouterWithoutAServerIsAnOutage(t *testing.T) {
	t.Parallel()
	c := mariadb.Start(t, testdb.Options{})
	const greeting, query, login = 0, 1, 2
	for name, reply := range map[string]struct {
		sequence byte
		number   uint16
		state    string
		message  string
	}{
		"in place of the greeting": {greeting, 2003, "", "Can't connect to remote MySQL server"},
		"at the end of the login":  {login, 2003, "#HY000", "Can't connect to remote MySQL server"},
		"at the first query":       {query, 9001, "#HY000", "Max connect timeout reached while reaching hostgroup 10 after 10000ms"},
	} {
		t.Run(name, func(t *testing.T) {
			ctx, router := h.Context(t), h.Proxy(t, c.Nodes[0])
			svc := mariadb.Open(t, h.Config(alias.Pool{URL: c.URLFor(router.Addr), Topology: quick}))
			require.NoError(t, svc.View("Slow").Ping(ctx))

			router.Intercept(errorInPlaceOf(reply.sequence, reply.number, reply.state+reply.message))
			router.CutAll()
			source, err := dsn.Parse(c.URLFor(router.Addr))
			require.NoError(t, err)
			driver, err := mysql.New(engine.Settings{Source: &source}, nil)
			require.NoError(t, err)
			_, _, err = engine.NewEndpoint(router.Addr).Dial(ctx, engine.DialOptions{Driver: driver, Timeout: h.Patience})
			require.ErrorIs(t, err, &gomysql.MySQLError{Number: reply.number})
			require.False(t, engine.Answered(err), "EFM would take the router's word for a sign of life")

			h.Eventually(t, "the host is down for that reason", func() bool {
				host := svc.Host(router.Addr)
				return host.State == pool.HostDown && strings.Contains(host.Problem, reply.message)
			})
			h.Eventually(t, "fail_fast trips", func() bool { return !svc.Alias("Fast").Ready && len(svc.Events(pool.EventTripped)) > 0 })
			require.ErrorIs(t, svc.View("Fast").Ping(ctx), failfast.ErrTripped)
			waiting := h.Go(t, func() error { return svc.View("Slow").Ping(ctx) })
			h.Eventually(t, "a call waits", func() bool { return svc.HeldBack("Slow") == 1 })

			router.Intercept(nil)
			require.NoError(t, waiting())
			h.Eventually(t, "the trip clears", func() bool { return svc.View("Fast").Ping(ctx) == nil })
		})
	}
}

func TestSignalWithARoutersNumberKeepsTheConnection(t *testing.T) {
	t.Parallel()
	ctx, conn := h.Context(t), connect(t, mariadb.Start(t, testdb.Options{}).URL())
	_, err := conn.Exec(ctx, "signal sqlstate '45000' set mysql_errno = 2003", nil)
	require.ErrorIs(t, err, &gomysql.MySQLError{Number: 2003})
	assert.False(t, conn.Broken())
}
