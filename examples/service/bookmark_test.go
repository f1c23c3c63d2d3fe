//go:build unix

package main

import (
	"context"
	"fmt"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
)

// browser is a client with a cookie jar.
type browser struct {
	t   *testing.T
	jar http.CookieJar
}

// newBrowser returns one that sends the given bookmark, if any, to site.
func newBrowser(t *testing.T, site, bookmark string) browser {
	jar, err := cookiejar.New(nil)
	require.NoError(t, err)
	u, err := url.Parse(site)
	require.NoError(t, err)
	if bookmark != "" {
		jar.SetCookies(u, []*http.Cookie{{Name: bookmarkCookie, Value: bookmark}})
	}
	return browser{t, jar}
}

// call requires success, and returns the body and the cookies that the response sets.
func (b browser) call(method, target string, form url.Values) (string, []*http.Cookie) {
	b.t.Helper()
	response, err := send(b.jar, method, target, form)
	require.NoError(b.t, err)
	require.Less(b.t, response.code, http.StatusMultipleChoices, response.body)
	return response.body, response.cookies
}

func TestCookieLetsAClientSeeItsOrders(t *testing.T) {
	ctx, cluster := startDatabase(t, testdb.Options{Nodes: 2})
	require.NoError(t, cluster.Nodes[1].PauseApply(ctx))
	p := launch(ctx, t, cluster.URL())
	order := func(b browser, id string) *http.Cookie {
		t.Helper()
		_, cookies := b.call(http.MethodPut, p.orders+"/orders/"+id, url.Values{"item": {"tea"}})
		require.Len(t, cookies, 1)
		return cookies[0]
	}
	count := func(b browser) string {
		t.Helper()
		body, cookies := b.call(http.MethodGet, p.orders+"/orders", nil)
		assert.Empty(t, cookies, "a read does not change the bookmark")
		return strings.TrimSpace(body)
	}
	buyer, stranger := newBrowser(t, p.orders, ""), newBrowser(t, p.orders, "")

	t.Log("without the cookie, the replica gives a stale count")
	first := order(buyer, "1")
	await(t, "the service has found the replica", func() bool { return count(stranger) == "0" })

	t.Log("with it, the count has the order")
	assert.Equal(t, "1", count(buyer))
	assert.True(t, first.HttpOnly)
	assert.Equal(t, http.SameSiteLaxMode, first.SameSite)
	assert.Equal(t, 60, first.MaxAge)
	assert.NotEqual(t, first.Value, order(buyer, "2").Value)
	assert.Equal(t, "2", count(buyer))
	assert.Equal(t, "0", count(stranger))

	t.Log("a damaged cookie counts as none, and the next order replaces it")
	for i, damaged := range []string{first.Value[1:], "not a bookmark", strings.Repeat("A", 4000)} {
		b := newBrowser(t, p.orders, damaged)
		assert.Equal(t, "0", count(b))
		order(b, fmt.Sprint(3+i))
		assert.Equal(t, fmt.Sprint(3+i), count(b))
	}
}

func TestCookieIsSetHoweverTheResponseBegins(t *testing.T) {
	_, cluster := startDatabase(t, testdb.Options{})
	reg, err := pool.Open(alias.Config{
		Pools:   map[string]alias.Pool{"main": {URL: cluster.URL()}},
		Aliases: map[string]alias.Alias{"Orders": {Pool: "main"}},
	})
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, reg.Close(context.Background())) })
	orders, err := reg.Get("Orders")
	require.NoError(t, err)

	for name, respond := range map[string]func(http.ResponseWriter) error{
		"nothing":     func(http.ResponseWriter) error { return nil },
		"WriteHeader": func(w http.ResponseWriter) error { w.WriteHeader(http.StatusCreated); return nil },
		"Write":       func(w http.ResponseWriter) error { _, err := fmt.Fprint(w, "stored"); return err },
		"Flush":       func(w http.ResponseWriter) error { return http.NewResponseController(w).Flush() },
		"SetWriteDeadline": func(w http.ResponseWriter) error {
			return http.NewResponseController(w).SetWriteDeadline(time.Now().Add(patience))
		},
	} {
		t.Run(name, func(t *testing.T) {
			server := httptest.NewServer(withBookmark(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				_, err := orders.ExecContext(r.Context(), "INSERT INTO orders VALUES ($1, 'tea')", name)
				assert.NoError(t, err)
				assert.NoError(t, respond(w))
			})))
			defer server.Close()
			_, cookies := newBrowser(t, server.URL, "").call(http.MethodPut, server.URL, nil)
			require.Len(t, cookies, 1)
			_, err := pool.ReadAfter(t.Context(), cookies[0].Value)
			assert.NoError(t, err)
		})
	}
}
