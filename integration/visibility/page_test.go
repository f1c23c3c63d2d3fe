package visibility

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/status"
	"github.com/standfast-db/standfast/topology"
)

// tab is a browser that shows a service's page.
type tab struct{ *browser }

func (b tab) await(selector, text string) {
	b.t.Helper()
	harness.Eventually(b.t, selector+" says "+text, func() bool { return strings.Contains(b.text(selector), text) })
}

// look checks the layout at the widths of a phone, a tablet, a small and a usual laptop, and a desktop.
func (b tab) look(name string) {
	for _, width := range []int{360, 768, 1024, 1366, 1920} {
		b.resize(width)
		b.screenshot(fmt.Sprint(name, "-", width))
		none := func(what, selector, condition string) {
			assert.Empty(b.t, b.eval(fmt.Sprintf("[...document.querySelectorAll(%q)].filter(e => %s).map(e => e.textContent)", selector, condition)),
				"%s at a width of %d", what, width)
		}
		none("cut off", "html, section, th, td", "e.scrollWidth > e.clientWidth + 1")
		none("hidden", "td.n", "!e.checkVisibility()")
		none("without a label", "td.n", `!e.closest('table').tHead.checkVisibility() && !getComputedStyle(e, '::before').content.includes(e.dataset.label)`)
		none("wrapped", "td.n, td.note span", `(r => (r.selectNode(e.firstChild), r.getClientRects().length > 1))(new Range())`)
		none("not on the first screen", "h1", "e.getBoundingClientRect().top + scrollY > 40")
	}
}

func (b tab) press(key string, code int) {
	for _, kind := range []string{"keyDown", "keyUp"} {
		b.call("Input.dispatchKeyEvent", params{"type": kind, "key": key, "windowsVirtualKeyCode": code}, nil)
	}
}

func (b tab) focused() string { return b.eval("document.activeElement.closest('a')?.innerText") }

func TestThePageInABrowser(t *testing.T) {
	harness.Engines(t, func(t *testing.T, s harness.Suite) {
		c, ctx := s.Start(t, testdb.Options{Nodes: 2}), harness.Context(t)
		proxy := harness.Proxy(t, c.Nodes[0])
		cfg := harness.Config(alias.Pool{URL: c.URLFor(proxy.Addr, c.Nodes[1].Addr)})
		cfg.Aliases["Checkout"] = alias.Alias{Pool: "main", FailFast: true, ExactlyOnce: true, ReservedConns: 2, Description: "<b>Café</b>"}
		cfg.Aliases["Reports"] = alias.Alias{Pool: "main", Mode: "reader-or-writer"}
		svc := s.Open(t, cfg, pool.WithHoldWarning(time.Hour))
		trail, log := openTrail(t, svc)
		svc.AwaitHost(c.Nodes[1].Addr, pool.HostReader)
		log()
		require.NoError(t, svc.View("Checkout").Insert(ctx, 1))
		proxy.LoseReply("insert into items")
		require.NoError(t, svc.View("Checkout").Exec(ctx, "insert into items values (2)"))
		require.NoError(t, svc.Reload(cfg))
		server := httptest.NewServer(status.Handler(svc.Registry, trail))
		defer server.Close()

		b := tab{openBrowser(t)}
		colour := func() string { return b.eval("getComputedStyle(document.querySelector('h1')).color") }
		b.call("Page.navigate", params{"url": server.URL}, nil)
		b.await("main", "4 aliases on 1 pool")
		b.await("h1", "Every alias is ready")
		b.look("healthy")
		text := b.text("main")
		assert.Regexp(t, `Slow\s+ready\s+strict-writer\s`, text)
		assert.Regexp(t, `Reports\s+ready\s+reader-or-writer\s`, text)
		assert.Regexp(t, `(?s)<b>Café</b>.*2 reserved.*After disconnects: 1 call made again.*2 kept free`, text)
		assert.NotContains(t, text, "Lost")
		assert.Regexp(t, `Failed\s+0\s`, b.text("dl"))
		healthy := colour()

		// The focus stays through refreshes that change the page above the link, and below.
		b.press("Tab", 9)
		require.Equal(t, "JSON", b.focused())
		b.press("Tab", 9)
		require.Equal(t, "Show statements", b.focused())
		tx, err := svc.View("Slow").Begin(ctx)
		require.NoError(t, err)
		require.NoError(t, tx.Exec(ctx, s.Pick(`delete from items as "<i>" where id = 1`, "delete `<i>` from items as `<i>` where id = 1")))
		blocked := harness.Go(t, func() error { return svc.View("Fast").Exec(ctx, "delete from items where id = 1") })
		b.await("h1", "have waited for a lock since")
		assert.Contains(t, b.eval("document.title"), "have waited for a lock")
		assert.Regexp(t, `(?s)Slow\s+idle in transaction.*Taken at.*Fast\s+running`, b.text("#holders"))
		assert.NotContains(t, b.text("main"), "delete")
		require.Equal(t, "Show statements", b.focused())
		b.press("Enter", 13)
		b.await("#holders", "where id = ?")
		assert.Contains(t, b.text("#holders"), "<i>")
		b.look("lock")
		require.NoError(t, tx.Rollback())
		require.NoError(t, blocked())

		c.Nodes[0].Kill()
		proxy.StopListening()
		require.Error(t, svc.DB("Fast").PingContext(ctx))
		log()
		b.await("h1", "3 of 4 aliases not ready") // by the page's own refresh
		b.await("main > section:last-of-type", "tripped")
		b.await("h1", "connection refused")
		b.look("outage")
		assert.NotEqual(t, healthy, colour())

		server.Close()
		b.await("#stale:not([hidden])", "The service does not answer")
	})
}

func TestThePageGivesEachCauseOnceAsHostsFailAndReturn(t *testing.T) {
	harness.Engines(t, func(t *testing.T, s harness.Suite) {
		c := s.Start(t, testdb.Options{Nodes: 2})
		svc := s.Open(t, harness.Config(alias.Pool{URL: c.URL(), Topology: topology.Config{Refresh: 100 * time.Millisecond}}))
		web := site{t, status.Handler(svc.Registry, nil)}
		svc.AwaitHost(c.Nodes[1].Addr, pool.HostReader)
		check := func() {
			t.Helper()
			for _, n := range c.Nodes {
				assert.LessOrEqual(t, strings.Count(web.body("/"), n.Addr.String()+": connect: connection refused"), 1, web.body("/"))
			}
			assert.Contains(t, web.body("/"), c.Nodes[1].Addr.String()+": connect: connection refused")
		}
		for _, n := range slices.Backward(c.Nodes) {
			n.Kill()
			harness.Eventually(t, "it is found down", func() bool { return strings.Contains(svc.Host(n.Addr).Problem, "connection refused") })
			check()
		}
		require.NoError(t, c.Nodes[0].Start(harness.Context(t)))
		web.awaitReady("Fast", http.StatusOK)
		check()
	})
}
