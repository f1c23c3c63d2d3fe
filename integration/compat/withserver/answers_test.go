package withserver

import (
	"net/http/httptest"
	"os"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/integration/compat"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/status"
)

func (s server) testReadyRoute(t *testing.T) {
	svc := s.Open(t, harness.Config(alias.Pool{URL: s.URL()}))
	require.NoError(t, svc.DB("Slow").PingContext(harness.Context(t)))
	answer := httptest.NewRecorder()
	status.Handler(svc.Registry, nil).ServeHTTP(answer, httptest.NewRequest("GET", "/ready/Slow", nil))
	assert.Equal(t, 200, answer.Code)
}

func (s server) testCheck(t *testing.T) {
	doc := compat.NewDesk(t, s.URL()).JSON(0, "check")
	doc.Has(t, compat.CheckKeys)
	assert.Equal(t, []any{"writer"}, doc["pools[].hosts[].state"])
	assert.Equal(t, []any{"ok"}, doc["aliases[].state"])
}

func (s server) testAuditReplay(t *testing.T) {
	doc := compat.NewDesk(t, s.URL()).JSON(0, "audit replay")
	doc.Has(t, compat.ReplayKeys)
	assert.Equal(t, []any{1.0}, doc["replayed"])
}

func (s server) testWatchEvents(t *testing.T) {
	proxy := harness.Proxy(t, s.Nodes[0])
	p := compat.NewDesk(t, s.URLFor(proxy.Addr)).Command("watch --json --interval 100ms").Start()
	p.AwaitOutput("\n")
	proxy.Close()
	p.AwaitOutput(`"host-down"`)
	p.AwaitOutput(`"tripped"`)
	_, events, _ := strings.Cut(p.Stop(os.Interrupt, 0), "\n")
	compat.Decode(t, events).Has(t, compat.Shape{
		"time": "time", "kind": "string", "pool": "string", "alias": "string", "host": "string",
		"message": "string", "error": "string",
	})
}
