package servers

import (
	"encoding/binary"
	"fmt"
	"strings"
	"testing"

	gomysql "github.com/go-sql-driver/mysql"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/engine"
	"github.com/standfast-db/standfast/internal/engine/mysql"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

func TestOptionErrorIsReadOnlyOnlyForThatOption(t *testing.T) {
	t.Parallel()
	ctx := h.Context(t)
	c := mariadb.Start(t, testdb.Options{Settings: map[string]string{"secure_file_priv": h.Flavour("/dev/null", "NULL")}})
	node := c.Nodes[0]
	admin(t, node, "grant file on *.* to "+testdb.User)
	for _, language := range []string{"en_US", "de_DE", "ja_JP"} {
		conn := connect(t, c.URL()+"?lc_messages="+language)
		class := func(statement string) engine.Class {
			_, err := conn.Exec(ctx, statement, nil)
			require.ErrorIs(t, err, &gomysql.MySQLError{Number: 1290}, language)
			return new(mysql.Driver).Classify(err)
		}
		assert.Equal(t, engine.SQL, class("select 1 into outfile 'export'"), language)
		require.NoError(t, node.SetReadOnly(ctx, true))
		assert.Equal(t, engine.ReadOnly, class("insert into items values (1)"), language)
		require.NoError(t, node.SetReadOnly(ctx, false))
	}
}

func TestOfflineModeIsAnOutage(t *testing.T) {
	t.Parallel()
	c := mariadb.Start(t, testdb.Options{})
	for number, detail := range map[uint16]string{3032: "", 6400: " since noon, reason: an error", 6401: " since noon, set by user root"} {
		t.Run(fmt.Sprint(number), func(t *testing.T) {
			ctx, door := h.Context(t), h.Proxy(t, c.Nodes[0])
			svc := mariadb.Open(t, h.Config(alias.Pool{URL: c.URLFor(door.Addr), Topology: quick}))
			require.NoError(t, svc.View("Slow").Ping(ctx))

			// The server ends all sessions, and sends this in place of the OK that ends a login.
			door.Intercept(func(chunk testdb.Chunk) testdb.Verdict {
				const sequence = 3
				if chunk.ToServer || chunk.Data[sequence] == 0 {
					return testdb.Pass
				}
				body := binary.LittleEndian.AppendUint16([]byte{0xff}, number)
				refusal := packet(append(body, "#HY000The server is currently in offline mode"+detail...))
				refusal[sequence] = chunk.Data[sequence]
				return testdb.Replace(refusal)
			})
			door.CutAll()
			h.Eventually(t, "the host is down for that reason", func() bool {
				host := svc.Host(door.Addr)
				return host.State == pool.HostDown && strings.Contains(host.Problem, "offline mode")
			})
			waiting := h.Go(t, func() error { return svc.View("Slow").Ping(ctx) })
			h.Eventually(t, "a call waits", func() bool { return svc.HeldBack("Slow") == 1 })

			door.Intercept(nil)
			assert.NoError(t, waiting())
		})
	}
}
