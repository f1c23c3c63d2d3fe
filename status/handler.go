package status

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/standfast-db/standfast/audit"
	"github.com/standfast-db/standfast/pool"
)

// Handler returns the routes for reg. trail may be nil. To mount them under a
// prefix, use [http.StripPrefix]. It panics if reg is nil.
func Handler(reg *pool.Registry, trail *audit.Trail) http.Handler {
	if reg == nil {
		panic("status: the registry is nil")
	}
	return &handler{reg: reg, trail: trail}
}

type handler struct {
	reg   *pool.Registry
	trail *audit.Trail
}

// reply is a whole answer, so that HEAD can give the length that GET would.
type reply struct {
	code        int
	contentType string
	body        []byte
}

func text(code int, format string, args ...any) reply {
	return reply{code, "text/plain; charset=utf-8", fmt.Appendf(nil, format+"\n", args...)}
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	answer := h.route(r)
	header := w.Header()
	header.Set("Allow", "GET, HEAD")
	header.Set("Cache-Control", "no-store")
	header.Set("Content-Length", strconv.Itoa(len(answer.body)))
	header.Set("Content-Security-Policy", policy)
	header.Set("Content-Type", answer.contentType)
	header.Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(answer.code)
	if r.Method != http.MethodHead {
		_, _ = w.Write(answer.body) // it fails only if the client has left
	}
}

// route does without a ServeMux, whose redirects would lose a stripped prefix.
func (h *handler) route(r *http.Request) reply {
	path := strings.TrimPrefix(r.URL.Path, "/")
	name, isReady := strings.CutPrefix(path, "ready/")
	withStatements, _ := strconv.ParseBool(r.URL.Query().Get("statements")) // anything else is no request
	switch {
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		return text(http.StatusMethodNotAllowed, "the status routes are read-only")
	case isReady:
		return h.ready(name)
	case path == "":
		body, err := render(h.report(withStatements))
		return encoded("text/html; charset=utf-8", body, err)
	case path == "status.json":
		body, err := json.MarshalIndent(h.report(withStatements), "", "  ")
		return encoded("application/json", append(body, '\n'), err)
	}
	return text(http.StatusNotFound,
		"no such route; there are /, /status.json and /ready/{alias}, and a prefix needs http.StripPrefix")
}

func encoded(contentType string, body []byte, err error) reply {
	if err != nil {
		return text(http.StatusInternalServerError, "%v", err)
	}
	return reply{http.StatusOK, contentType, body}
}

// ready answers /ready/{alias}. It does not build a full report, because the
// audit counters read the disk.
func (h *handler) ready(name string) reply {
	aliases := h.reg.Stats().Aliases
	folded := strings.ToLower(strings.TrimSpace(name)) // as Registry.Get does
	i := slices.IndexFunc(aliases, func(a pool.AliasStats) bool { return strings.ToLower(a.Name) == folded })
	switch {
	case i < 0:
		return text(http.StatusNotFound, "unknown alias %q", name)
	case isServing(aliases[i]):
		return text(http.StatusOK, "ready")
	case aliases[i].Problem == "":
		return text(http.StatusServiceUnavailable, "not ready: the alias is in fail-fast mode")
	}
	return text(http.StatusServiceUnavailable, "not ready: %s", aliases[i].Problem)
}

func isServing(a pool.AliasStats) bool { return a.Ready && !a.Tripped }
