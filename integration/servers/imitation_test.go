package servers

import (
	"slices"
	"strings"
	"sync"
	"testing"

	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
)

// imitation is a proxy that rewrites the queries for a server, so that it
// answers as another server would.
type imitation struct {
	*testdb.Proxy

	mu      sync.Mutex
	names   *strings.Replacer
	queries []string // as the client sent them
}

// imitate starts an imitation. Its pairs are those of strings.NewReplacer.
func imitate(t *testing.T, n *testdb.Node, pairs ...string) *imitation {
	m := &imitation{Proxy: h.Proxy(t, n)}
	m.replace(pairs...)
	m.Intercept(m.rewrite)
	return m
}

// replace sets other pairs, for open connections too.
func (m *imitation) replace(pairs ...string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.names = strings.NewReplacer(pairs...)
}

func (m *imitation) rewrite(chunk testdb.Chunk) testdb.Verdict {
	const header, comQuery = 4, 3
	data := chunk.Data
	if !chunk.ToServer || len(data) <= header || data[header-1] != 0 || data[header] != comQuery {
		return testdb.Pass
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	query := string(data[header+1:])
	m.queries = append(m.queries, query)
	return testdb.Replace(packet(append([]byte{comQuery}, m.names.Replace(query)...)))
}

// sent returns the queries since the last call.
func (m *imitation) sent() []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	queries := m.queries
	m.queries = nil
	return queries
}

// packet frames the first message of an exchange.
func packet(body []byte) []byte {
	return slices.Concat([]byte{byte(len(body)), byte(len(body) >> 8), byte(len(body) >> 16), 0}, body)
}

// needsMariaDB skips a test that uses variablesWith.
func needsMariaDB(t *testing.T) {
	t.Helper()
	mariadb.SkipOnMySQL(t, "the imitation of another server is written in MariaDB's SQL")
}

// variablesWith returns a replacement for "SHOW VARIABLES" that lists the given rows,
// and MariaDB's own variables except those of its GTIDs and of Galera.
func variablesWith(rows string) string {
	return `SELECT * FROM (SELECT lower(variable_name) AS Variable_name, variable_value AS Value
		FROM information_schema.session_variables WHERE variable_name NOT RLIKE '^(gtid|wsrep)' UNION ALL VALUES ` + rows + `) v`
}
