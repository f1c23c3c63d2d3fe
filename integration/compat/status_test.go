package compat

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/status"
)

func TestEventKindsAndHostStates(t *testing.T) {
	for text, kind := range map[string]pool.EventKind{
		"tripped":        pool.EventTripped,
		"cleared":        pool.EventCleared,
		"writer-changed": pool.EventWriterChanged,
		"host-down":      pool.EventHostDown,
		"host-up":        pool.EventHostUp,
		"two-writers":    pool.EventTwoWriters,
		"writer-revived": pool.EventWriterRevived,
		"efm-abort":      pool.EventEFMAbort,
		"held-too-long":  pool.EventHeldTooLong,
		"reloaded":       pool.EventReloaded,
		"warning":        pool.EventWarning,
		"overloaded":     pool.EventOverloaded,
		"overload-ended": pool.EventOverloadEnded,
	} {
		assert.Equal(t, text, string(kind))
	}
	for text, state := range map[string]pool.HostState{
		"unknown":   pool.HostUnknown,
		"writer":    pool.HostWriter,
		"reader":    pool.HostReader,
		"down":      pool.HostDown,
		"refusing":  pool.HostRefusing,
		"barred":    pool.HostBarred,
		"duplicate": pool.HostDuplicate,
	} {
		assert.Equal(t, text, string(state))
	}
}

func request(handler http.Handler, method, path string) *httptest.ResponseRecorder {
	answer := httptest.NewRecorder()
	handler.ServeHTTP(answer, httptest.NewRequest(method, path, nil))
	return answer
}

// A ready alias needs a database, so package withserver has that answer.
func TestStatusRoutes(t *testing.T) {
	handler := status.Handler(serviceInOutage(t))
	for _, route := range []struct {
		path        string
		code        int
		contentType string
	}{
		{"/", 200, "text/html"},
		{"/status.json", 200, "application/json"},
		{"/ready/Orders", 503, "text/plain"},
		{"/ready/orders", 503, "text/plain"},
		{"/ready/NoSuchAlias", 404, "text/plain"},
	} {
		for _, method := range []string{"GET", "HEAD"} {
			answer := request(handler, method, route.path)
			assert.Equal(t, route.code, answer.Code, "%s %s", method, route.path)
			assert.Contains(t, answer.Header().Get("Content-Type"), route.contentType, "%s %s", method, route.path)
		}
		assert.Equal(t, 405, request(handler, "POST", route.path).Code, "POST %s", route.path)
	}
}

func TestStatusJSON(t *testing.T) {
	doc := Decode(t, request(status.Handler(serviceInOutage(t)), "GET", "/status.json").Body.String())
	doc.Has(t, Shape{
		"time":           "time",
		"dropped_events": "number",

		"aliases[].name":          "string",
		"aliases[].description":   "string",
		"aliases[].pool":          "string",
		"aliases[].mode":          "string",
		"aliases[].fail_fast":     "bool",
		"aliases[].max_conns":     "number",
		"aliases[].ready":         "bool",
		"aliases[].problem":       "string",
		"aliases[].tripped":       "bool",
		"aliases[].tripped_since": "time",
		"aliases[].in_use":        "number",
		"aliases[].waiting":       "number",
		"aliases[].acquired":      "number",
		"aliases[].waits":         "number",
		"aliases[].wait_time_ns":  "number",
		"aliases[].timeouts":      "number",
		"aliases[].rejected":      "number",
		"aliases[].lost":          "number",

		"aliases[].mode_in_force":   "string",
		"aliases[].exactly_once":    "bool",
		"aliases[].retry_reads":     "bool",
		"aliases[].reserved_conns":  "number",
		"aliases[].overloaded":      "bool",
		"aliases[].abandoned":       "number",
		"aliases[].repeated":        "number",
		"aliases[].settled":         "number",
		"aliases[].unsettled":       "number",
		"aliases[].reads_waited":    "number",
		"aliases[].reads_on_writer": "number",

		"pools[].name":       "string",
		"pools[].url":        "string",
		"pools[].min_conns":  "number",
		"pools[].max_conns":  "number",
		"pools[].failovers":  "number",
		"pools[].efm_aborts": "number",
		"pools[].probes":     "number",

		"pools[].hosts[].addr":        "string",
		"pools[].hosts[].state":       "string",
		"pools[].hosts[].since":       "time",
		"pools[].hosts[].problem":     "string",
		"pools[].hosts[].idle":        "number",
		"pools[].hosts[].in_use":      "number",
		"pools[].hosts[].waiting":     "number",
		"pools[].hosts[].dials":       "number",
		"pools[].hosts[].dial_errors": "number",
		"pools[].hosts[].score":       "number",
		"pools[].hosts[].response_ns": "number",
		"pools[].hosts[].lag_ns":      "number",
		"pools[].hosts[].overloaded":  "bool",

		"audit.written":   "number",
		"audit.spooled":   "number",
		"audit.replayed":  "number",
		"audit.resent":    "number",
		"audit.set_aside": "number",
		"audit.failed":    "number",
		"audit.backlog":   "number",
		"audit.rejected":  "number",
		"audit.damaged":   "number",

		"events[].time":    "time",
		"events[].kind":    "string",
		"events[].pool":    "string",
		"events[].alias":   "string",
		"events[].host":    "string",
		"events[].message": "string",
		"events[].error":   "string",
	})
	assert.Equal(t, []any{"down"}, doc["pools[].hosts[].state"])
	assert.Subset(t, doc["events[].kind"], []any{"host-down", "tripped"})
}

func TestStatusJSONOfAnUnusableAuditFolder(t *testing.T) {
	reg := outage(t).Registry
	dir := filepath.Join(t.TempDir(), "logs")
	handler := status.Handler(reg, openTrail(t, reg, dir))
	require.NoError(t, os.RemoveAll(dir))
	require.NoError(t, os.WriteFile(dir, nil, 0o600))
	Decode(t, request(handler, "GET", "/status.json").Body.String()).Has(t, Shape{"audit.folder_problem": "string"})
}

func TestAttributesOfALoggedEvent(t *testing.T) {
	log := outage(t).Log
	for _, attribute := range []string{" event=tripped", " pool=main", " alias=Orders", " host=127.0.0.1:5432", " error="} {
		harness.Eventually(t, "the log has"+attribute, func() bool { return strings.Contains(log(), attribute) })
	}
}
