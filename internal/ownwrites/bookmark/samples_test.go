package bookmark

import (
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/internal/ownwrites/position"
)

// The files in testdata are bookmarks that release add823f wrote on PostgreSQL 15, MariaDB 10.11
// and MySQL 8.4. Every later release must read them, so never change them or these values.
const (
	mainOnPostgres = 0x7bf3bded
	mainOnMySQL    = 0x7e663ce3
	billingOnMySQL = 0x3d725bcf

	postgresHistory = 0x00ecd76f54d60ccd
	mariaDBHistory  = 0xdb3ab812314a84ef
	mySQLHistory    = 0xdfade3706bc7d001

	mariaDBStream = 1051273993
	mySQLStream   = 568448365
)

func TestSamplesAreReadAndWrittenTheSame(t *testing.T) {
	at := func(history uint64, stream uint32, last uint64) position.Position {
		return position.Position{History: history, Streams: []position.Stream{{ID: stream, Last: last}}}
	}
	for name, want := range map[string][]Mark{
		"postgres":    {{Pool: mainOnPostgres, At: time.UnixMilli(1798202705061), Position: at(postgresHistory, 0, 10756776)}},
		"mariadb":     {{Pool: mainOnMySQL, At: time.UnixMilli(1798202705659), Position: at(mariaDBHistory, mariaDBStream, 2)}},
		"mysql":       {{Pool: mainOnMySQL, At: time.UnixMilli(1798202713080), Position: at(mySQLHistory, mySQLStream, 2)}},
		"no_position": {{Pool: mainOnPostgres, At: time.UnixMilli(1798202705982), Position: position.Position{History: postgresHistory}}},
		"two_pools": {
			{Pool: billingOnMySQL, At: time.UnixMilli(1798202705923), Position: at(mariaDBHistory, mariaDBStream, 14)},
			{Pool: mainOnPostgres, At: time.UnixMilli(1798202705918), Position: at(postgresHistory, 0, 10800888)},
		},
	} {
		t.Run(name, func(t *testing.T) {
			file, err := os.ReadFile("testdata/format1_" + name + ".txt")
			require.NoError(t, err)
			text := strings.TrimSpace(string(file))
			marks, err := Parse(text)
			require.NoError(t, err)
			assert.Equal(t, want, marks)
			assert.Equal(t, text, encode(want))
		})
	}
}

// These are the names of the samples' pools and servers. That a running pool still hashes
// the same names is tested in integration/compat/withserver.
func TestSamplesHaveTheHashesOfTheirNames(t *testing.T) {
	assert.Equal(t, uint32(mainOnPostgres), uint32(position.Hash("main", "postgres", "shop")))
	assert.Equal(t, uint32(mainOnMySQL), uint32(position.Hash("main", "mysql", "shop")))
	assert.Equal(t, uint32(billingOnMySQL), uint32(position.Hash("billing", "mysql", "shop")))

	assert.Equal(t, uint64(postgresHistory), position.Hash("5286608930448362716", "1"), "system identifier and timeline")
	assert.Equal(t, uint64(mariaDBHistory), position.Hash("1@vm:32334"), "server_id, hostname and port")
	assert.Equal(t, uint64(mySQLHistory), position.Hash("1@vm:11464"), "server_id, hostname and port")

	assert.Equal(t, uint32(mariaDBStream), uint32(position.Hash("1", "0")), "server_id and domain")
	assert.Equal(t, uint32(mySQLStream), uint32(position.Hash("06825e7e-0061-11f2-8f6c-02fc00000001", "")), "server_uuid and tag")
}
