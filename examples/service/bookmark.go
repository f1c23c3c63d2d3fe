package main

import (
	"net/http"
	"sync"

	"github.com/standfast-db/standfast/pool"
)

const bookmarkCookie = "bookmark"

// withBookmark lets a client's reads see the writes of its requests in the last minute.
// A handler must make its writes before it begins its response.
func withBookmark(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var received string
		if cookie, err := r.Cookie(bookmarkCookie); err == nil {
			received = cookie.Value
		}
		ctx, _ := pool.ReadAfter(r.Context(), received) // a damaged bookmark counts as none
		setCookie := sync.OnceFunc(func() {
			// Bookmark fails only if the client has gone.
			if mark, err := pool.Bookmark(ctx); err == nil && mark != "" && mark != received {
				http.SetCookie(w, &http.Cookie{
					Name: bookmarkCookie, Value: mark, Path: "/", MaxAge: 60,
					HttpOnly: true, SameSite: http.SameSiteLaxMode, Secure: r.TLS != nil,
				})
			}
		})
		next.ServeHTTP(hookedWriter{w, setCookie}, r.WithContext(ctx))
		setCookie() // in case the handler has sent nothing
	})
}

// hookedWriter calls before ahead of each call that may send the response's header.
type hookedWriter struct {
	http.ResponseWriter
	before func()
}

func (w hookedWriter) WriteHeader(code int)        { w.before(); w.ResponseWriter.WriteHeader(code) }
func (w hookedWriter) Write(p []byte) (int, error) { w.before(); return w.ResponseWriter.Write(p) }

// FlushError and Unwrap are for [http.ResponseController].
func (w hookedWriter) FlushError() error {
	w.before()
	return http.NewResponseController(w.ResponseWriter).Flush()
}

func (w hookedWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
