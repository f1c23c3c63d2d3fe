// Package recipes runs the code of docs/recipes.md on real servers.
package recipes

import (
	"context"
	"database/sql"
	"flag"
	"log"
	"log/slog"
	"os"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/standfast-db/standfast/alias"
	h "github.com/standfast-db/standfast/integration/harness"
	"github.com/standfast-db/standfast/internal/testing/testdb"
	"github.com/standfast-db/standfast/pool"
	_ "github.com/standfast-db/standfast/stdlib"
)

func TestMain(m *testing.M) {
	// These tests mostly wait. The command line is parsed later, and overrides this.
	if err := flag.Set("test.parallel", "8"); err != nil {
		log.Fatal(err)
	}
	slog.SetDefault(slog.New(slog.DiscardHandler)) // the driver and keepRunning log there
	goleak.VerifyTestMain(m)
}

// blocks returns the page's code in one language, with an empty line between the blocks.
func blocks(t *testing.T, language string) string {
	t.Helper()
	page, err := os.ReadFile("../../docs/recipes.md")
	require.NoError(t, err)
	var all []string
	for _, found := range regexp.MustCompile("(?ms)^```"+language+"\n(.*?)^```").FindAllSubmatch(page, -1) {
		all = append(all, string(found[1]))
	}
	require.NotEmpty(t, all)
	return strings.Join(all, "\n")
}

func TestThePageShowsTheTestedCode(t *testing.T) {
	file, err := os.ReadFile("code_test.go")
	require.NoError(t, err)
	_, afterImports, _ := strings.Cut(string(file), "\n)\n\n")
	assert.Equal(t, afterImports, blocks(t, "go"))
}

// onEngines runs test on each engine, side by side.
func onEngines(t *testing.T, test func(*testing.T, h.Suite)) {
	t.Parallel()
	h.Engines(t, func(t *testing.T, s h.Suite) {
		t.Parallel()
		test(t, s)
	})
}

// way opens a URL with a pool of its own, as one process of a service would.
type way struct {
	name string
	open func(t *testing.T, s h.Suite, url string) *sql.DB
}

var ways = []way{
	{"driver", func(t *testing.T, _ h.Suite, url string) *sql.DB {
		db, err := sql.Open("standfast", url)
		require.NoError(t, err)
		t.Cleanup(func() { assert.NoError(t, db.Close()) })
		return db
	}},
	{"alias", func(t *testing.T, s h.Suite, url string) *sql.DB { return openAlias(t, s, url).DB }},
	{"fail_fast", func(t *testing.T, s h.Suite, url string) *sql.DB { return openAlias(t, s, url+"&fail_fast=true").DB }},
	{"exactly_once", func(t *testing.T, s h.Suite, url string) *sql.DB {
		return openAlias(t, s, url+"&exactly_once=true").DB
	}},
}

// patient is the query string of every URL here. It suits a busy machine.
const patient = "?connect_timeout=20"

func openAlias(t *testing.T, s h.Suite, url string) *pool.DB {
	t.Helper()
	cfg, err := alias.FromURL(url)
	require.NoError(t, err)
	return s.Open(t, cfg).DB("default")
}

// background runs a function until stop is called, or the test ends. stop waits for it.
func background(t *testing.T, run func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	wait := h.Go(t, func() error { run(ctx); return nil })
	stop = sync.OnceFunc(func() { cancel(); _ = wait() })
	t.Cleanup(stop)
	return stop
}

func exec(t *testing.T, n *testdb.Node, statement string, args ...any) {
	t.Helper()
	_, err := n.Admin().ExecContext(h.Context(t), statement, args...)
	require.NoError(t, err)
}
