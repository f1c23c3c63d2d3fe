package status

import (
	"context"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/pool"
)

// down returns the routes of a registry whose socket is in an empty folder.
func down(t *testing.T) http.Handler {
	reg, err := pool.Open(alias.Config{
		Pools:   map[string]alias.Pool{"main": {URL: "user=app dbname=shop host=" + t.TempDir()}},
		Aliases: map[string]alias.Alias{"Orders": {Pool: "main"}},
	}, pool.WithLogger(slog.New(slog.DiscardHandler)))
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, reg.Close(context.Background())) })
	return Handler(reg, nil)
}

func ask(h http.Handler, method, path string) *httptest.ResponseRecorder {
	answer := httptest.NewRecorder()
	h.ServeHTTP(answer, httptest.NewRequest(method, path, nil))
	return answer
}

func TestRoutesUnderAnyPrefix(t *testing.T) {
	h := down(t)
	for _, mount := range []struct{ strip, base string }{{"", ""}, {"/a/b", "/a/b"}, {"/ready/", "/ready"}} {
		mounted := http.StripPrefix(mount.strip, h)
		for path, code := range map[string]int{
			"/": 200, "/status.json": 200, "/ready/Orders": 503, "/ready/oRDERS": 503,
			// A probe with a slip in its path must never pass.
			"/ready": 404, "/ready/": 404, "/ready/Orders/": 404, "/ready/main": 404, "/redy/Orders": 404, "/x/": 404,
		} {
			assert.Equal(t, code, ask(mounted, http.MethodGet, mount.base+path).Code, mount.base+path)
		}
	}
	assert.Contains(t, ask(h, http.MethodGet, "/status/").Body.String(), "http.StripPrefix")
}

func TestOnlyGetAndHead(t *testing.T) {
	h := down(t)
	for path, code := range map[string]int{"/": 200, "/status.json": 200, "/ready/Orders": 503} {
		head := ask(h, http.MethodHead, path)
		assert.Equal(t, code, head.Code)
		assert.Empty(t, head.Body.String())
		assert.Equal(t, "no-store", head.Header().Get("Cache-Control"))
		get := ask(h, http.MethodGet, path)
		assert.Equal(t, strconv.Itoa(get.Body.Len()), get.Header().Get("Content-Length"))
		for _, method := range []string{http.MethodPost, http.MethodPut, http.MethodDelete, http.MethodOptions} {
			refused := ask(h, method, path)
			assert.Equal(t, http.StatusMethodNotAllowed, refused.Code)
			assert.Equal(t, "GET, HEAD", refused.Header().Get("Allow"))
		}
	}
}

func TestThePageIsSelfContained(t *testing.T) {
	answer := ask(down(t), http.MethodGet, "/")
	body := answer.Body.String()
	assert.Equal(t, []string{`href="data:,"`, `href="status.json"`, `href="?statements=1"`},
		regexp.MustCompile(`(href|src)="[^"]*"|@import|url\(`).FindAllString(body, -1))
	inline := regexp.MustCompile(`(?s)<(?:style|script)>(.*?)</(?:style|script)>`).FindAllStringSubmatch(body, -1)
	require.Len(t, inline, 2)
	for _, match := range inline {
		assert.Contains(t, answer.Header().Get("Content-Security-Policy"), digest(match[1]), "a browser would refuse it")
	}
}

func TestWithoutATrail(t *testing.T) {
	h := down(t)
	assert.NotContains(t, ask(h, http.MethodGet, "/status.json").Body.String(), `"audit"`)
	assert.NotContains(t, ask(h, http.MethodGet, "/").Body.String(), "Audit trail")
	assert.PanicsWithValue(t, "status: the registry is nil", func() { Handler(nil, nil) })
}
