package visibility

import (
	"fmt"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/status"
)

func TestThePageInABrowser(t *testing.T) {
	s := harness.Suite{Engine: dsn.Postgres}
	c := s.Start(t, testdb.Options{Nodes: 2})
	cfg := harness.Config(alias.Pool{URL: c.URL()})
	cfg.Aliases["Checkout"] = alias.Alias{Pool: "main", FailFast: true, Description: "<b>Café</b>"}
	cfg.Aliases["Reports"] = alias.Alias{Pool: "main", Mode: "reader-or-writer"}
	svc := s.Open(t, cfg)
	trail, log := openTrail(t, svc)
	svc.AwaitHost(c.Nodes[1].Addr, pool.HostReader)
	log()
	require.NoError(t, svc.Reload(cfg))
	server := httptest.NewServer(status.Handler(svc.Registry, trail))
	defer server.Close()

	b := openBrowser(t)
	await := func(selector, text string) {
		t.Helper()
		harness.Eventually(t, selector+" says "+text, func() bool { return strings.Contains(b.text(selector), text) })
	}
	colour := func() string { return b.eval("getComputedStyle(document.querySelector('h1')).color") }
	look := func(name string) {
		for _, width := range []int{360, 1090, 1280} {
			b.resize(width)
			b.screenshot(fmt.Sprint(name, "-", width))
			assert.Empty(t, b.eval(`[...document.querySelectorAll('html, section, th, td')]
				.filter(e => e.scrollWidth > e.clientWidth + 1).map(e => e.innerText)`), "cut off at a width of %d", width)
		}
	}

	b.call("Page.navigate", params{"url": server.URL}, nil)
	await("main", "4 aliases on 1 pool")
	await("h1", "Every alias is ready")
	look("healthy")
	assert.Regexp(t, `Slow\s+ready\s+strict-writer\s`, b.text("main"))
	assert.Regexp(t, `Reports\s+ready\s+reader-or-writer\s`, b.text("main"))
	assert.NotContains(t, b.text("main"), "1 pools")
	assert.Contains(t, b.text("main"), "<b>Café</b>")
	assert.Regexp(t, `Failed\s+0\s`, b.text("dl"))
	healthy := colour()

	c.Nodes[0].Kill()
	require.Error(t, svc.DB("Fast").PingContext(harness.Context(t)))
	log()
	await("h1", "3 of 4 aliases not ready") // by the page's own refresh
	await("section:last-of-type", "tripped")
	await(".why", "connection refused")
	look("outage")
	assert.Equal(t, 1, strings.Count(b.text("main"), "connection refused"), b.text("main"))
	assert.NotEqual(t, healthy, colour())

	server.Close()
	await("#stale:not([hidden])", "The service does not answer")
}
