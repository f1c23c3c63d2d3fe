// Package oncall stages each entry of docs/runbook.md on real servers. A test reads the status page as
// the person on call would, does what the runbook says, and sees the page turn green.
package oncall

import (
	"context"
	"html"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/standfast-db/standfast/alias"
	"github.com/standfast-db/standfast/audit"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/dsn"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
	"github.com/standfast-db/standfast/status"
)

// rig is a service with the aliases Orders and Reports, and its page.
type rig struct {
	h.Suite
	*h.Service
	t       *testing.T
	cluster *testdb.Cluster
	primary *testdb.Node
	cfg     alias.Config
	trail   *audit.Trail
}

// onEngines runs test in parallel with the others, as most of its time is waiting.
func onEngines(t *testing.T, opts testdb.Options, test func(*testing.T, *rig)) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) { test(t, newRig(t, s, opts)) })
}

func onPostgres(t *testing.T) *rig {
	t.Parallel()
	return newRig(t, h.Suite{Engine: dsn.Postgres}, testdb.Options{})
}

func newRig(t *testing.T, s h.Suite, opts testdb.Options) *rig {
	c := s.Start(t, opts)
	return &rig{Suite: s, t: t, cluster: c, primary: c.Nodes[0]}
}

func (r *rig) open(p alias.Pool, opts ...pool.Option) {
	if p.URL == "" {
		p.URL = r.cluster.URL()
	}
	r.cfg = alias.Config{Pools: map[string]alias.Pool{"main": p}, Aliases: map[string]alias.Alias{"Orders": {Pool: "main"}, "Reports": {Pool: "main"}}}
	r.Service = r.Open(r.t, r.cfg, opts...)
	require.NoError(r.t, r.View("Orders").Ping(h.Context(r.t)))
}

func (r *rig) setAlias(name string, a alias.Alias) {
	a.Pool = "main"
	r.cfg.Aliases[name] = a
	require.NoError(r.t, r.Reload(r.cfg))
}

func (r *rig) page(query string) string {
	answer := httptest.NewRecorder()
	status.Handler(r.Registry, r.trail).ServeHTTP(answer, httptest.NewRequest(http.MethodGet, "/"+query, nil))
	require.NotContains(r.t, answer.Body.String(), testdb.Password[:8])
	return answer.Body.String()
}

var (
	verdict = regexp.MustCompile(`(?s)class="verdict (\w+)">\s*<h1>(.*?)</h1>`)
	tag     = regexp.MustCompile(`<[^>]*>`)
	hasTime = regexp.MustCompile(` since [\d: -]+ UTC \(\d`)
)

// firstLine returns the page's colour, and its first line with the cause.
func (r *rig) firstLine() (tone, line string) {
	found := verdict.FindStringSubmatch(r.page(""))
	return found[1], html.UnescapeString(tag.ReplaceAllString(found[2], " "))
}

// awaitLine waits for a first line that has a phrase of the runbook and any further words, and says since when.
func (r *rig) awaitLine(phrase string, more ...string) (tone, line string) {
	r.t.Helper()
	inRunbook(r.t, phrase)
	defer func() { r.t.Log(tone, line) }()
	h.Eventually(r.t, "the first line says "+phrase, func() bool {
		tone, line = r.firstLine()
		for _, words := range append(more, phrase) {
			if !strings.Contains(line, words) {
				return false
			}
		}
		return true
	})
	assert.Regexp(r.t, hasTime, line)
	return tone, line
}

func (r *rig) awaitGreen() {
	r.t.Helper()
	var tone, line string
	defer func() { r.t.Log(tone, line) }()
	h.Eventually(r.t, "the page is green", func() bool {
		tone, line = r.firstLine()
		return tone == "good"
	})
}

// inRunbook returns text, which the runbook must have.
func inRunbook(t *testing.T, text string) string {
	t.Helper()
	runbook, err := os.ReadFile("../../docs/runbook.md")
	require.NoError(t, err)
	require.True(t, strings.Contains(string(runbook), text), "the runbook lacks %q", text)
	return text
}

func (r *rig) admin(statement string) {
	r.t.Helper()
	_, err := r.primary.Admin().ExecContext(h.Context(r.t), statement)
	require.NoError(r.t, err)
}

func (r *rig) endProcess(id int64) {
	statement := inRunbook(r.t, r.Pick("select pg_terminate_backend(4711)", "kill 4711"))
	r.admin(strings.Replace(statement, "4711", strconv.FormatInt(id, 10), 1))
}

// clients starts callers who each make one call after another, until stop is called.
func (r *rig) clients(n int, call func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(r.t.Context())
	var callers sync.WaitGroup
	for range n {
		callers.Go(func() {
			for ctx.Err() == nil {
				call(ctx)
			}
		})
	}
	stop = func() { cancel(); callers.Wait() }
	r.t.Cleanup(stop)
	return stop
}

// only returns the one event of a kind.
func (r *rig) only(kind pool.EventKind) pool.Event {
	r.t.Helper()
	h.Eventually(r.t, "there is an event "+string(kind), func() bool { return len(r.Events(kind)) > 0 })
	require.Len(r.t, r.Events(kind), 1)
	return r.Events(kind)[0]
}

// warnings returns those whose message has the words.
func (r *rig) warnings(words string) (found []pool.Event) {
	for _, e := range r.Events(pool.EventWarning) {
		if strings.Contains(e.Message, words) {
			found = append(found, e)
		}
	}
	return found
}
